"""`sluice usage`, against sums that are made a step at a time from what was really sent."""

import csv
import gzip
import io
import json
import random
import sys
from collections import Counter
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from typer.testing import CliRunner

from netmodel.errors import SluiceError
from sluice.cli import app
from sluice.records.files import STDIN, read_records
from sluice.records.periods import Periods

BERLIN = ZoneInfo("Europe/Berlin")
#: Every line falls on such a step, and so does every edge of a period.
STEP_S = 900


def at(text, zone=BERLIN):
    return datetime.fromisoformat(text).replace(tzinfo=zone).timestamp()


def run(*words):
    return CliRunner().invoke(app, ["usage", *map(str, words)], catch_exceptions=False)


def rows(*words):
    return json.loads(run(*words, "--json").stdout)


def write(path, lines):
    text = "".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines).encode()
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)
    return path


def used(since, time, own, total, **more):
    line = {"time": time, "kind": "usage", "request": "a", "created_at": 1, "since": since}
    line |= {"carried_bytes": own, "dropped_bytes": 0}
    return line | {"total_carried_bytes": total, "total_dropped_bytes": 0} | more


def seeded(rng, start):
    """A record with reused ids, lost lines and crashes; and the facts: (time, who, column, n)."""
    lines, facts = [], []
    for request_id in "abcdef":
        now = start + STEP_S * rng.randrange(20)
        for _ in range(6):
            who = {"request": request_id, "created_at": now - 0.25}
            who |= rng.choice([{}, {"tenant": "red"}, {"tenant": "blue"}])
            who |= rng.choice([{}, {"labels": {"job": "x"}}, {"labels": {"job": "y"}}])
            kind = rng.choice(["admitted", "admitted", "scheduled", "rejected"])
            lines.append({"time": now, "kind": kind, **who})
            facts.append((now, who, "rejected" if kind == "rejected" else "admitted", 1))
            if kind != "rejected":
                now = sends(rng, who, now, lines, facts)
            now += STEP_S
    return sorted(lines, key=lambda line: line["time"]), facts


def sends(rng, who, now, lines, facts):
    rates = {"carried_bytes": rng.randrange(10**9), "dropped_bytes": rng.randrange(1000)}
    steps, totals = 0, {}
    for _ in range(rng.randrange(1, 8)):
        since, more = now, rng.randrange(1, 12)
        for _ in range(more):
            facts += ((now, who, column, rate) for column, rate in rates.items())
            now += STEP_S
        steps += more
        counted_again = rng.choice([0, 0, 0, 1]) * (steps - more)
        own = {column: rate * (more + counted_again) for column, rate in rates.items()}
        totals = {f"total_{column}": rate * steps for column, rate in rates.items()}
        if counted_again:  # the totals went back, and then caught up
            lower = {name: total * (steps - more) // steps // 2 for name, total in totals.items()}
            lines.append({"time": since, "kind": "rerouted", **who, **lower})
        if counted_again or rng.random() < 0.75:
            if counted_again and lines[-2].get("time") != since:
                own = {column: rate * more for column, rate in rates.items()}
                lines.pop()
            lines.append({"time": now, "kind": "usage", **who, "since": since, **own, **totals})
    lines.append({"time": now, "kind": rng.choice(["released", "expired"]), **who, **totals})
    return now


def period_of(time, period):
    when = datetime.fromtimestamp(time, BERLIN)
    year, week, _ = when.isocalendar()
    return {
        "hour": when.replace(minute=0).isoformat(timespec="minutes"),
        "day": when.date().isoformat(),
        "week": f"{year}-W{week:02}",
        "month": f"{when.year}-{when.month:02}",
    }[period]


@pytest.mark.parametrize("period", ["hour", "day", "week", "month"])
@pytest.mark.parametrize("start", ["2027-03-27T20:00", "2027-10-30T20:00"])
def test_rotated_files_in_any_order_give_what_was_sent(tmp_path, start, period):
    rng = random.Random(start + period)
    lines, facts = seeded(rng, at(start))
    a, b = sorted(rng.sample(range(len(lines)), 2))
    parts = {"1.gz": lines[:a], "2": lines[a:b], "3": lines[b:], "copy.gz": lines[a:b], "4": []}
    paths = [write(tmp_path / name, part) for name, part in parts.items()]
    rng.shuffle(paths)
    begin, end = at(start) + 9 * STEP_S, at(start) + 150 * STEP_S
    expected = Counter()
    for time, who, column, amount in facts:
        if begin <= time < end:
            group = who.get("tenant"), who.get("labels", {}).get("job")
            expected[period_of(time, period), *group, column] += amount
    flags = ["--by", "tenant", "--by", "label:job", "--period", period, "--time-zone", BERLIN]
    found = Counter()
    for row in rows(*paths, *flags, "--from", begin, "--until", end):
        (_, when), (_, tenant), (_, job), *sums = row.items()
        found.update({(when, tenant, job, column): amount for column, amount in sums})
    assert +found == +expected
    (row,) = rows(*paths, "--tenant", "red", "--label", "job")
    ours = (f for f in facts if f[1].get("tenant") == "red" and "labels" in f[1])
    assert row["carried_bytes"] == sum(n for _, _, column, n in ours if column == "carried_bytes")


@pytest.mark.parametrize(
    ("zone", "length", "time", "hours"),
    [
        ("Europe/Berlin", "day", "2027-03-28T12:00", 23),
        ("Europe/Berlin", "week", "2027-10-31T12:00", 169),
        ("America/Havana", "day", "2027-03-14T12:00", 23),  # it has no midnight
        ("Australia/Lord_Howe", "hour", "2027-10-03T02:45", 0.5),
        ("Asia/Kathmandu", "hour", "2027-01-01T00:59", 1),
    ],
)
def test_a_period_is_as_long_as_its_clock_says(zone, length, time, hours):
    period = Periods(length, ZoneInfo(zone)).at(at(time, ZoneInfo(zone)))
    assert period.end - period.start == hours * 3600


def test_a_first_line_counts_only_its_own_bytes_and_shares_add_up(tmp_path):
    midnight = at("2027-02-01")
    path = write(tmp_path / "r", [used(midnight - 20, midnight + 40, 100, 5000)])
    flags = "--period", "month", "--time-zone", BERLIN
    assert [row["carried_bytes"] for row in rows(path, *flags)] == [33, 67]
    assert [row["period"] for row in rows(path, *flags, "--until", "2027-02-01")] == ["2027-01"]
    assert run(path, "--from", "2028-01-01").stdout == "No usage.\n"


def test_cut_and_lost_lines_give_a_notice_each(tmp_path):
    path = write(tmp_path / "r", [used(1, 2, 5, 5), {"time": 3, "kind": "lost", "lines": 1200}])
    more = write(tmp_path / "s", [{"time": 4, "kind": "new"}, used(8, 9, 5, 30)]).read_bytes()
    path.write_bytes(path.read_bytes() + b'{"time":3,"ki\n\n' + more + b'{"num\0\0')
    result = run(path, "--csv")
    assert result.stdout == "tenant,admitted,rejected,carried_bytes,dropped_bytes\n,0,0,30,0\n"
    cut, lost = result.stderr.splitlines()
    assert cut == f"{path}: line 3 is cut short and is passed over, as are 1 more"
    assert lost.startswith(f"{path}: line 2: the controller could not write 1,200 of its lines")


def test_standard_input_may_be_compressed_and_among_files(tmp_path, monkeypatch):
    packed = write(tmp_path / "r.gz", [used(1, 2, 5, 5)]).read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(packed))))
    later = write(tmp_path / "s", [used(2, 3, 5, 10)])
    assert [line.time for line in read_records([later, STDIN])] == [2, 3]


def test_text_stays_text(tmp_path):
    labels = {"job": "=SUM(A1)", "note": '[red]a,"b"\x1b[2J'}
    path = write(tmp_path / "r", [used(1, 2, 5000, 5000, labels=labels, tenant="@x")])
    flags = "--by", "tenant", "--by", "label:job", "--by", "label:note", "--by", "request"
    _, row = csv.reader(io.StringIO(run(path, *flags, "--csv").stdout))
    assert row[:4] == ["'@x", "'=SUM(A1)", labels["note"], "a"]
    table = run(path, *flags).stdout
    assert '[red]a,"b"\\x1b[2J' in table and "5,000" in table


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (b"source,mbps\nh1,5\n", [], "r: line 1: expected a record"),
        (b'{"time":1,"kind":"x"}\n{"source":"h1"}\n', [], "r: line 2: expected a record"),
        (b'{"time":NaN,"kind":"x"}\n', [], "r: line 1: expected a record"),
        (b"\xff\xfe\x00binary", [], "r: line 1: expected a record"),
        (json.dumps(used(1, 2, "many", 1)).encode(), [], "r: line 1: carried_bytes: must be"),
        (gzip.compress(b'{"time":1,"kind":"x"}\n')[:-9], [], "r: its gzip data is damaged"),
        (b"", ["missing"], "missing: No such file"),
        (b"", ["--by", "label:"], "--by: expected tenant, request or label:NAME"),
        (b"", ["--from", "May"], "--from: expected 2030-01-31"),
        (b"", ["--from", "9", "--until", "9"], "--until must be later"),
        (b"", ["--csv", "--json"], "either --csv or --json"),
    ],
    ids=range(11),
)
def test_what_is_wrong_is_named(tmp_path, text, flags, message):
    (path := tmp_path / "r").write_bytes(text)
    with pytest.raises(SluiceError, match=message):
        run(path, *flags)
