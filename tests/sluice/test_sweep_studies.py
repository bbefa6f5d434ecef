"""What a sweep measures, saves and draws. Its trials run in this process."""

import csv
import re
import sys
from types import SimpleNamespace

import pytest

import sluice
from sluice.cli import experiment
from sluice.sweeps.cells import Bound
from sluice.sweeps.file import read_sweep
from sluice.trials.plot import write_pdf, write_png
from sluice.version import VERSION

LINE = """
switches: [a, b, c]
links: [{a: a, b: b, mbps: 100}, {a: b, b: c, mbps: 60}]
servers: [{name: m, switch: b}]
"""
# On LINE, the third finds no room.
ASKS = "source,destinations,mbps,slot,slots\na,c,50,0,10\na,b,3,2,8\na,c,40,4,6\na,b,33,9,1\n"
MINE = """
from pathlib import Path
from sluice import Plan, Reason, book_chain
from parts import helper

def first(problem, k=1):
    server, no = problem.ledger.open_servers()[0], Reason("policy", "late")
    demands = enumerate(problem.demands)
    return Plan({d.id: book_chain(problem, d, server) if i < k else no for i, d in demands})

class Still:
    def __init__(self):
        Path(__file__).with_name("still.txt").read_text()

    def __call__(self, problem):
        return Plan({})
"""
GAUGES = """
def twice(run):
    return 2 * run.admitted

def parts(run):
    return {"offered": run.offered, "odd": 1 if run.admitted % 2 else float("nan")}

def broken(run):
    return 1 / 0

def wordy(run):
    return "many"
"""
FILES = {
    "line.yaml": LINE,
    "asks.csv": ASKS,
    "mine.py": MINE,
    "gauges.py": GAUGES,
    "parts/helper.py": "",
    "still.txt": "",
    "cuts.csv": "slot,switch,slots\n5,c,2\n",
}
CHAINS = "workloads: {chain: 1, count: 4, max_mbps: 2}\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs `sluice sweep` on LINE as a new process would, and gives what it has made."""
    (tmp_path / "parts").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for module in ("mine", "gauges", "parts", "parts.helper"):
            sys.modules.pop(module, None)

    def run(text, seeds=1):
        made = SimpleNamespace(ran=[], before="")

        def workers(jobs, scheduler, supplies):
            def measure(batches):
                made.before, made.files = capsys.readouterr().err, set(supplies.files)
                supplies.stock()
                for batch in batches:
                    made.ran += batch.cells
                    yield batch, batch.measure()

            return measure

        def keep(pictures, *_):
            made.pictures = {picture.name: picture for picture in pictures}

        forget()
        monkeypatch.setattr(experiment, "_workers", workers)
        monkeypatch.setattr(experiment, "_write_plots", keep)
        network = "" if "networks:" in text else "networks: line.yaml\n"
        (tmp_path / "s.yaml").write_text(f"{text}\n{network}seeds: {seeds}")
        experiment.sweep(tmp_path / "s.yaml", tmp_path)
        for table in ("trials", "summary"):
            lines = (tmp_path / f"s-{table}.csv").read_text().splitlines()
            setattr(made, table, list(csv.DictReader(lines)))
        made.after = capsys.readouterr().err
        return made

    yield run
    forget()


def column(rows, name):
    return [float(row[name]) if row[name] else None for row in rows]


def test_a_parameter_varies_and_is_the_axis(run):
    made = run(CHAINS + "policies: [min-hop, {policy: mine:first, param: {k: [1, 2, 3]}}]")
    labels = ["min-hop", "mine:first k=1", "mine:first k=2", "mine:first k=3"]
    assert [row["policy"] for row in made.trials] == labels
    assert column(made.trials, "admitted")[1:] == column(made.trials, "param_k")[1:] == [1, 2, 3]
    assert ",".join(made.trials[0]) == (
        "network,workload,policy,chain,count,max_mbps,seed,admitted,acceptance,carried_mbps,"
        "mean_mbps,param_k,notice,sluice_version"
    )
    assert made.summary[0]["sluice_version"] == VERSION
    (chart,) = made.pictures["admitted"].charts
    assert {x: y.mean for x, y in chart.curves["first"].items()} == {1: 1, 2: 2, 3: 3}
    assert (chart.x_label, chart.levels) == ("Parameter k", {"min-hop"})

    again = run(CHAINS + "policies: [min-hop, mine:first]\nsettings: {params: {k: [1, 2, 3]}}")
    assert (again.trials, again.ran) == (made.trials, [])
    with pytest.raises(sluice.SluiceError, match=r"line 4: .*unknown parameter 'j' \(known: k\)"):
        run(CHAINS + "policies:\n  - mine:first\n  - {policy: mine:first, params: {j: 1}}")


def test_the_files_of_every_own_policy_count(run, tmp_path):
    text = CHAINS + "policies: [min-hop, mine:first, {policy: mine:first, move_policy: mine:Still}]"
    assert run(text).files == {"mine.py", "parts/helper.py", "still.txt"}
    assert run(text).ran == []
    (tmp_path / "still.txt").write_text("changed")
    assert len(run(text).ran) == 1
    (tmp_path / "parts/helper.py").write_text("CHANGED = True")
    assert len(run(text).ran) == 2


def test_a_policy_that_is_never_called_is_marked(run):
    text = (
        "workloads: {count: [3, 4]}\n"
        "policies: [shortest, {chain_policy: [mine:first, lp-rounding]}]"
    )
    made = run(text, seeds=2)
    for name in ("mine:first", "lp-rounding"):
        assert made.before.count(f"--chain-policy {name} is never called") == 1
    assert "never called" not in made.after
    for row in made.trials + made.summary:
        assert ("never called" in row["notice"]) == (row["policy"] != "shortest")
    curves = made.pictures["admitted"].charts[0].curves
    assert list(curves) == ["shortest", "first (never called)", "lp-rounding (never called)"]
    assert run(text, seeds=2).trials == made.trials


def test_metrics_leave_the_warm_up_out(run):
    made = run(
        "workloads: {requests: asks.csv, warmup: [0, 1]}\npolicies: shortest\n"
        "metrics: [acceptance, mean_mbps, hops, utilisation, availability, blocking_by_size]"
    )
    expected = {
        "acceptance": [3 / 4, 2 / 3],
        "mean_mbps": [(500 + 24 + 33) / 10, (450 + 24 + 33) / 9],
        "hops": [4 / 3, 1],
        "availability": [1, 1],
        "blocking_2_to_4_mbps": [0, 0],
        "blocking_32_to_64_mbps": [1 / 3, 1 / 2],
    }
    for name, values in expected.items():
        assert column(made.trials, name) == pytest.approx(values), name
    assert made.pictures["blocking_by_size"].charts[0].names == ["2–4", "32–64"]


def test_failures_follow_the_seed_and_events_their_content(run, tmp_path):
    common = "policies: shortest\nmetrics: availability\n"
    made = run(common + "workloads: {requests: asks.csv, mtbf: [4, 9]}\nsettings: {mttr: 2}", 2)
    network = sluice.load_network(str(tmp_path / "line.yaml"))
    demands = sluice.load_requests(network, tmp_path / "asks.csv")
    settings = sluice.Settings(policy="shortest")
    expected = [
        sluice.simulate(network, demands, settings, mtbf=m, mttr=2, failure_seed=s).availability()
        for m in (4, 9)
        for s in (0, 1)
    ]
    assert column(made.trials, "availability") == pytest.approx(expected)
    assert len(set(expected)) > 2
    assert made.pictures["availability"].charts[0].x_label == "Mean time between failures (slots)"

    text = common + "workloads: {requests: asks.csv, events: cuts.csv}"
    assert column(run(text).trials, "availability") == pytest.approx([17 / 19])
    (tmp_path / "same.csv").write_text(FILES["cuts.csv"])
    assert run(text.replace("cuts", "same")).ran == []
    (tmp_path / "cuts.csv").write_text("slot,switch,slots\n5,c,3\n")
    assert column(run(text).trials, "availability") == pytest.approx([16 / 19])
    (tmp_path / "cuts.csv").write_text("slot,switch\n5,z\n")
    with pytest.raises(sluice.SluiceError, match=r"line 3: .*cuts.csv: line 2: .*unknown switch"):
        run(text)


def test_a_bound_is_found_once_and_only_if_asked_for(run, tmp_path):
    text = "workloads: {requests: asks.csv, warmup: 1}\npolicies: [shortest, priced]\nmetrics: "
    assert len(run(text + "admitted").ran) == 2
    made = run(text + "[value, mean_mbps, fairness, bound, fluid_bound]")
    assert [type(cell) for cell in made.ran] == [Bound, Bound]
    # All three that are counted would fit, had the first not come during the warm-up.
    assert column(made.trials, "bound") == pytest.approx([76, 76], rel=0.01)
    for bound, reached in (("bound", "value"), ("fluid_bound", "mean_mbps")):
        for row in made.trials:
            share = float(row[f"{bound}_share"])
            assert share == pytest.approx(float(row[reached]) / float(row[bound]))
            assert 0 < share <= 1


def test_a_metric_of_ones_own_is_never_stale(run, tmp_path):
    text = "workloads: {count: [1, 2], max_mbps: 2}\npolicies: shortest\nmetrics: "
    run(text + "admitted")
    made = run(text + "[gauges:twice, {metric: gauges:parts, name: n}]")
    assert made.files == {"gauges.py"}
    assert column(made.trials, "gauges:twice") == [2, 4]
    assert (column(made.trials, "n.offered"), column(made.trials, "n.odd")) == ([1, 2], [1, None])
    assert [row["trials"] for row in made.summary if row["metric"] == "n.odd"] == ["1", "0"]
    assert list(made.pictures) == ["gauges-twice", "n-offered", "n-odd"]
    assert run(text + "[hops, gauges:twice]").ran == []
    (tmp_path / "gauges.py").write_text(GAUGES.replace("2 * run", "30 * run"))
    assert column(run(text + "gauges:twice").trials, "gauges:twice") == [30, 60]
    with pytest.raises(sluice.SluiceError, match=r"seed 0: .*ZeroDivision.*gauges.py, line 9"):
        run(text + "gauges:broken")
    with pytest.raises(sluice.SluiceError, match=r"gauges:wordy\(\): it must give a finite number"):
        run(text + "gauges:wordy")


def test_parameters_are_read_as_they_are_written(run, tmp_path):
    values = "[1, .5, False, text, [1, 2], {a: 1e-3}]"
    text = f"networks: line.yaml\n{CHAINS}policies: {{policy: mine:first, params: {{k: {values}}}}}"
    (tmp_path / "s.yaml").write_text(text)
    found = [c.policy.flags["param_k"] for c in read_sweep(tmp_path / "s.yaml").grid[0].contenders]
    assert repr(found) == repr([1, 0.5, False, "text", [1, 2], {"a": 0.001}])


def test_plots_suit_a_paper(run, tmp_path):
    from PIL import Image

    made = run(
        f"networks: [{tmp_path}/line.yaml, {{network: 'ba:5,seed={{seed}}', name: Random}}]\n"
        "workloads: {count: 5}\npolicies: {policy: exponential, sigma: [2, inf]}\n"
        "metrics: carried_mbps",
        seeds=2,
    )
    picture = made.pictures["carried_mbps"]
    assert [chart.title for chart in picture.charts] == ["line", "Random"]
    chart = picture.charts[0]
    assert (chart.x_label, chart.names) == ("Admission threshold σ", ["2", "∞"])
    assert (chart.y_label, list(chart.curves)) == (
        "Sum of admitted rates (Mbit/s)",
        ["exponential"],
    )

    write_png(picture, "A caption", tmp_path / "p.png")
    with Image.open(tmp_path / "p.png") as image:
        assert image.info["sluice_version"] == VERSION
    write_pdf(picture, tmp_path / "a.pdf")
    write_pdf(picture._replace(title="Another"), tmp_path / "b.pdf")
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert pdf == (tmp_path / "b.pdf").read_bytes()
    assert b"/FontFile2" in pdf and f"sluice_version={VERSION}".encode() in pdf
    assert not re.search(rb"/Type3|/CreationDate|/Subtype /Image", pdf)
    assert float(re.search(rb"/MediaBox \[ 0 0 (\S+)", pdf)[1]) == pytest.approx(3.4 * 72)
