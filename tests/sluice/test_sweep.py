"""`sluice sweep`, on local cores and on a Dask scheduler with two workers."""

import csv
import json
import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from scipy import stats

import sluice
from sluice.sweeps.file import read_sweep
from tests.waiting import wait_for

MANUAL = Path(__file__).parents[2] / "docs" / "studies.md"
LINE = "switches: [a, b, c]\nlinks: [{a: a, b: b, mbps: 100}, {a: b, b: c, mbps: 60}]\n"
# It needs a module and a data file beside it, and can be made to hang or to fail.
PICKY = """
import os, signal
from pathlib import Path
from sluice import Policy, Router
from limits import MOST_KBPS

class Picky(Policy):
    def router(self, ledger):
        return Router(ledger, ledger.used / ledger.capacity, self.tree)

    def decline(self, router, demand, candidate):
        if hang := os.environ.get("HANG"):
            Path(hang).touch()
            signal.alarm(60)
            signal.pause()
        return "too large" if 1000 / MOST_KBPS * demand.kbps > 1000 else None
"""
LIMITS = (
    "from pathlib import Path\nMOST_KBPS = int(Path(__file__).with_name('most.txt').read_text())"
)
GRID = """
networks:
  - line.yaml
  - waxman:8,seed={seed}
workloads:
  - {per_slot: [2, 9], max_slots: 40, count: 150, min_mbps: 5, max_mbps: 900}
  - {name: "=1+1 $x", count: 30, multicast: 0.3}
policies: [shortest, picky:Picky, {policy: exponential, sigma: inf}]
seeds: [3, 5, 8]
"""
OWN = """
from sluice import Plan, book_route
from limits import MOST_KBPS

def together(problem, step):
    return Plan({d.id: book_route(problem, d) for d in problem.demands[::step]})

def limit(run):
    return MOST_KBPS
"""
OWN_GRID = """
networks: line.yaml
workloads: {count: 12, per_slot: 3, max_slots: 3, jointly: true, events: cuts.csv}
policies: {policy: own:together, params: {step: [1, -1]}}
metrics: [own:limit, availability]
seeds: 1
"""


@pytest.fixture
def study(tmp_path):
    (folder := tmp_path / "study").mkdir()
    files = {"line.yaml": LINE, "picky.py": PICKY, "limits.py": LIMITS, "most.txt": "30000"}
    for name, text in (files | {"grid.yaml": GRID}).items():
        (folder / name).write_text(text)
    return folder


def start(study, *flags, command=("sweep", "study/grid.yaml")):
    line, pipe = [sys.executable, "-m", "sluice", *command, *flags], subprocess.PIPE
    return subprocess.Popen(line, cwd=study.parent, stdout=pipe, stderr=pipe, text=True)


def finish(process, status=0):
    out, err = process.communicate(timeout=120)
    assert process.returncode == status, err
    assert "Traceback" not in err
    return out + err


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_sweep_agrees_with_the_simulator_and_reruns_only_what_changed(study):
    finish(start(study))
    results = study.parent / "results"
    trials, summary = rows(results / "grid-trials.csv"), rows(results / "grid-summary.csv")
    assert (len(trials), len(summary)) == (2 * 3 * 3 * 3, 2 * 3 * 3 * 4)

    def simulated(seed, **settings):
        network = sluice.load_network(f"waxman:8,seed={seed}")
        sizes = {"count": 150, "max_slots": 40, "min_mbps": 5, "max_mbps": 900}
        demands = sluice.generate(network, sluice.Workload(per_slot=9, seed=seed, **sizes))
        return sluice.simulate(network, demands, sluice.Settings(**settings)).carried_mbps

    ours = [simulated(seed, policy="exponential", sigma=float("inf")) for seed in (3, 5, 8)]
    first = [simulated(seed, policy="shortest") for seed in (3, 5, 8)]
    key = {"network": "waxman:8,seed={seed}", "per_slot": "9", "policy": "exponential sigma=inf"}
    assert [float(r["carried_mbps"]) for r in trials if key.items() <= r.items()] == ours
    (point,) = (r for r in summary if (key | {"metric": "carried_mbps"}).items() <= r.items())
    low, high = stats.ttest_1samp(ours, 0).confidence_interval(0.95)
    assert float(point["mean"]) + float(point["ci95"]) == pytest.approx(high, rel=1e-5)
    assert float(point["mean"]) - float(point["ci95"]) == pytest.approx(low, rel=1e-4)
    ratios = [a / b for a, b in zip(ours, first, strict=True)]
    assert float(point["ratio"]) == pytest.approx(sum(ratios) / 3, rel=1e-5)
    assert "'=1+1 $x" in {row["workload"] for row in summary}
    assert (results / "grid-acceptance.png").read_bytes().startswith(b"\x89PNG")

    (study / "most.txt").write_text("1")
    assert "36 of 54 trials are saved" in finish(start(study))
    picky = [r for r in rows(results / "grid-trials.csv") if r["policy"] == "picky:Picky"]
    assert {row["admitted"] for row in picky} == {"0"}

    (study / "most.txt").write_text("0")
    said = finish(start(study), 1)
    assert re.search(r"picky:Picky on .* seed \d: .*decline.*ZeroDivision.*picky.py, line 16", said)


@pytest.mark.slow
def test_a_file_of_requests_and_fresh(study):
    (study / "asks.csv").write_text("source,destinations,mbps\na,c,50\na,c,20\na,b,50\n")
    grid = {"networks": "line.yaml", "workloads": "asks.csv", "policies": "shortest", "seeds": 1}
    (study / "grid.yaml").write_text(json.dumps(grid | {"metrics": ["carried_mbps"]}))
    finish(start(study))
    (point,) = rows(study.parent / "results/grid-summary.csv")
    assert (point["workload"], point["mean"], point["ci95"]) == ("asks.csv", "100", "")
    assert "saved" not in finish(start(study, "--fresh"))


@pytest.fixture
def cluster(tmp_path):
    """Gives a scheduler's address, and starts workers that cannot see the study's folder."""
    with ExitStack() as stack:

        def dask(*arguments, **more):
            local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
            line = [sys.executable, "-m", "dask", *arguments, *local]
            environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)} | more
            process = subprocess.Popen(line, cwd="/", env=environment, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        def worker(**more):
            return dask("worker", address, "--nthreads=1", "--no-nanny", **more)

        file = tmp_path / "scheduler.json"
        scheduler = dask("scheduler", "--port=0", f"--scheduler-file={file}")
        found = wait_for(lambda: file.exists() and re.search('tcp://[^"]+', file.read_text()), 60)
        address = found[0]
        yield address, worker, scheduler


@pytest.mark.slow
def test_a_cluster_gives_the_same_files_though_a_worker_is_killed(study, cluster):
    address, worker, scheduler = cluster
    hanging, results = study.parent / "hanging", study.parent

    def same(name):
        return (results / "there" / name).read_bytes() == (results / "here" / name).read_bytes()

    (study / "grid.yaml").write_text(GRID + "metrics: carried_mbps")  # each plot takes a while
    doomed = worker(HANG=str(hanging))
    there = start(study, "--scheduler", address, "--out=there")
    wait_for(hanging.exists, 60)
    worker()
    finish(start(study, "--out=here"))
    doomed.kill()
    finish(there)
    assert same("grid-summary.csv") and same("grid-trials.csv")

    (study / "most.txt").write_text("9000")  # the worker has the earlier policy loaded
    for flags in (["--out=here"], ["--out=there", "--scheduler", address]):
        finish(start(study, *flags))
        finish(start(study, *flags, command=("experiment", "5.7", "--trials=1")))
    assert same("grid-trials.csv") and same("fig5.7.csv")

    (study / "cuts.csv").write_text("slot,switch,slots\n1,b,2\n")
    (study / "own.py").write_text(OWN)
    (study / "own.yaml").write_text(OWN_GRID)
    for flags in (["--out=here"], ["--out=there", "--scheduler", address]):
        finish(start(study, *flags, command=("sweep", "study/own.yaml")))
    assert same("own-trials.csv") and same("own-own-limit.pdf")
    assert {row["own:limit"] for row in rows(results / "there/own-trials.csv")} == {"9000"}

    hanging.unlink()
    worker(HANG=str(hanging))
    (study / "grid.yaml").write_text(GRID.replace("[3, 5, 8]", "500"))
    there = start(study, "--scheduler", address, "--out=there")
    wait_for(hanging.exists, 60)
    scheduler.kill()
    assert "lost the scheduler" in finish(there, 1)


@pytest.mark.slow
def test_a_scheduler_that_is_not_there_is_named(study):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        assert f"cannot reach {address}" in finish(start(study, "--scheduler", address), 1)
    assert "expected an address" in finish(start(study, "--scheduler=tcp://127.0.0.1:abc"), 1)


@pytest.fixture
def read(study, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def read(text):
        (study / "grid.yaml").write_text(text)
        return read_sweep(study / "grid.yaml")

    yield read
    for module in ("cautious", "limits"):
        sys.modules.pop(module, None)


def test_the_manuals_sweep_is_read(read, study):
    (study / "cautious.py").write_text(PICKY.replace("Picky", "Cautious"))
    sweep = read(re.findall(r"```yaml\n(.*?)```", MANUAL.read_text(), re.S)[0])
    assert len(set(sweep.cells())) == 3 * 4 * 4
    assert sweep.supplies.files.keys() == {"cautious.py", "limits.py", "most.txt"}


def test_a_bare_name_is_a_policy_for_the_kind_of_requests(read):
    sweep = read(
        "networks: geant\nworkloads: {chain: 2, sharing: shared}\n"
        "policies: [optimal, shortest]\nsettings: {time_limit_s: 2}"
    )
    assert [dict(cell.settings) for cell in sweep.cells()] == [
        {"scaling_policy": "optimal", "time_limit_s": 2},
        {"policy": "shortest", "time_limit_s": 2},
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("polices: [priced]", "line 2: polices: unknown field 'polices' (did you mean 'policies'"),
        ("policies:\n  - priced\n  - pricd", "line 4: policies[1].policy: unknown policy 'pricd'"),
        ("policies: [priced, priced]", "policies[1]: is given twice"),
        ("policies: nowhere:Mine", "cannot load nowhere:Mine"),
        ("policies: {sigma: [1, -1]}", "policies.sigma: must be greater than or equal to 0"),
        ("policies: []", "policies: is empty"),
        ("workloads:\n  - load: [1, x]", "line 3: workloads[0].load: must be a valid number"),
        ("workloads: {seed: 4}", "unknown field 'seed'"),
        ("workloads: {chain: 2}", "workloads: on line.yaml: chain: the network has no servers"),
        ("workloads: missing.csv", "missing.csv: No such file"),
        ("workloads: {requests: a.csv, count: 3}", "not both"),
        ("workloads: [[1]]", "workloads[0]: must have named fields"),
        ("seeds: 0", "seeds: must be a count or a list of seeds, not 0"),
        ("seeds: [1, 2.5]", "seeds[1]: must be a count"),
        ("seeds: 1000000\npolicies: [priced, shortest]", "2,000,000 trials, and the limit"),
        ("metrics: [speed]", "metrics[0]: unknown metric 'speed'"),
        ("settings:\n  tree: spt\n  mtbf: 5", "workloads.mttr: is required"),
        ("settings:\n  tree: spt\n  mttr: 5", "line 4: settings.mttr: nothing would fail"),
        ("settings:\n  mttr: 1\n  mtbf: [5, -1]", "line 4: settings.mtbf: must be greater"),
        ("settings: {failure_seed: 1}", "unknown field 'failure_seed'"),
        ("workloads:\n  count: 5\n  warmup: 3", "line 4: workloads.warmup: no request arrives"),
        ("workloads:\n  count: 5\n  events: no.csv", "line 4: workloads.events: no.csv: No such"),
        ("settings:\n  param:\n    k: 1", "line 4: settings.param.k: unknown parameter 'k'"),
        ("policies: {params: k=1}", "policies.params: must have named fields"),
        ("policies: {params: {k: []}}", "policies.params.k: is empty"),
        ("policies: {param: {k: 1}, params: {j: 1}}", "has a field twice"),
        ("policies: os:getcwd", "os:getcwd is not a subclass of sluice.Policy"),
        ("metrics:\n  - hops\n  - nowhere:f", "line 4: metrics[1]: cannot load nowhere:f"),
        ("metrics: math:pi", "math:pi is not a function from a Simulation"),
        ("metrics: {metric: math:exp, name: seed}", "'seed' is the name of another column"),
        ("metrics: bound\nsettings: {mtbf: 9, mttr: 1, until: 5}", "line 2: metrics: there is no"),
        ("networks: ba:9\nworkloads: {chain: 1}\nmetrics: fluid_bound", "line 3: metrics: there"),
        ("networks: ba:9\nworkloads: {max_replicas: 2}\nmetrics: blocking_by_size", "has a rate"),
        ("networks: [geant, {network: ba:9, name: geant}]", "networks[1]: 'geant' is given twice"),
        ("settings: {tree: oak}", "settings.tree: must be 'spt'"),
        ("networks: [waxman:9,seed=1]", "networks[1]: a comma cuts off 'seed=1'"),
        ("networks: [{a: b}]", "networks[0]: must be a name"),
        ("networks: nowhere.gml", "line 1: networks: 'nowhere.gml' is neither a file"),
    ],
)
def test_a_fault_is_named_by_line_and_field(read, text, message):
    with pytest.raises(sluice.SluiceError, match=f"grid.yaml: .*{re.escape(message)}"):
        read(text if text.startswith("networks") else f"networks: line.yaml\n{text}")
