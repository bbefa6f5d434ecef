"""`sluice generate` writes what `simulate` draws."""

import csv
import json
from dataclasses import replace
from itertools import pairwise

import pytest
from typer.testing import CliRunner

import sluice
from sluice.cli import app
from sluice.writers.request_files import FORMATS

SUFFIXES = ".jsonl", ".json", ".yaml", ".csv"
KINDS = {
    "multicast": "--multicast=0.5 --entries=shared",
    "chains": "--chain=3 --per-slot=5 --max-slots=4 --min-delay-ms=8 --max-delay-ms=30",
    "shared": "--chain=2 --sharing=shared --per-slot=10 --max-slots=2",
    "replicas": "--chain=2 --max-replicas=2",
    "fractions": "--load=30 --mean-slots=0.01 --min-mbps=0.001 --max-mbps=900 --rate-tail=0.1",
}
ODD_NAMES = ["=1+1", "-a", "@b", "+3", "New York", "a,b", 'x"y', "it's", "010", "1e3", "null"]
ODD_NAMES += ["NO", "a;b", "[c]", "'q'", "Zürich", "😀", "#1", "a: b", "a\\n"]


def run(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output


def network_of(folder, names):
    path = folder / "net.json"
    links = [{"a": a, "b": b} for a, b in pairwise(names)]
    path.write_text(json.dumps({"switches": [{"name": name} for name in names], "links": links}))
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_gets_the_decisions_of_its_flags(kind, tmp_path):
    network, given = "--network=waxman:12,servers=3", ["--count=30", *KINDS[kind].split()]
    policy = [flag for flag in given if flag.startswith("--entries")]
    flags = [flag for flag in given if flag not in policy]
    drawn, read = tmp_path / "drawn", tmp_path / "read"
    run("simulate", network, *given, "--out", drawn)
    for suffix in SUFFIXES:
        run("generate", network, *flags, "--out", path := tmp_path / f"requests{suffix}")
        run("simulate", network, *policy, "--requests", path, "--out", read)
        assert read.read_text() == drawn.read_text(), suffix


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_odd_names_and_fractions_come_back_as_they_were(suffix, tmp_path):
    spec, path = network_of(tmp_path, ODD_NAMES), tmp_path / f"requests{suffix}"
    flags = "--count=400 --multicast=0.5 --per-slot=0.001 --mean-slots=3 --max-delay-ms=9.999"
    run("generate", "--network", spec, *flags.split(), "--out", path)
    network = sluice.load_network(str(spec))
    workload = sluice.Workload(
        count=400, multicast=0.5, per_slot=0.001, mean_slots=3, max_delay_ms=9.999
    )
    read = [replace(demand, entries=None) for demand in sluice.load_requests(network, path)]
    assert read == sluice.generate(network, workload)
    if suffix == ".csv":
        rows = csv.reader(path.read_text().splitlines())
        assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row)


def test_a_failure_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    spec, path = network_of(tmp_path, ["a", "'=b"]), tmp_path / "requests.csv"
    path.write_text("old")
    with pytest.raises(sluice.SluiceError, match="CSV cannot keep the name"):
        run("generate", "--network", spec, "--count=50", "--out", path)
    monkeypatch.setitem(FORMATS, ".csv", FORMATS[".csv"]._replace(most_bytes=100))
    with pytest.raises(sluice.SluiceError, match="the most that Sluice reads"):
        run("generate", "--network=mesh", "--count=50", "--out", path)
    assert path.read_text() == "old"
    assert sorted(tmp_path.iterdir()) == [spec, path]


@pytest.mark.parametrize(
    ("out", "complaint"),
    [
        ("net.json", "is one of the inputs"),
        ("series/1.csv", "is one of the inputs"),
        ("series/2.csv", "would be among the matrices"),
        ("requests.xlsx", "must end in"),
        ("nowhere/requests.csv", "cannot write"),
    ],
)
def test_a_bad_place_to_write_is_refused(out, complaint, tmp_path):
    spec, series = network_of(tmp_path, ["a", "b"]), tmp_path / "series"
    series.mkdir()
    (series / "1.csv").write_text("source,destination,mbps\na,b,100\n")
    with pytest.raises(sluice.SluiceError, match=complaint):
        run("generate", "--network", spec, "--matrices", series, "--out", tmp_path / out)
