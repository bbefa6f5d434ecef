import json
import subprocess
import sys

import pytest


def check(path, *flags):
    argv = [sys.executable, "-m", "sluice", "check", str(path), *flags]
    return subprocess.run(argv, capture_output=True, text=True)


def test_a_spreadsheets_file_reads_like_a_clean_one(tmp_path):
    clean, saved = tmp_path / "clean.csv", tmp_path / "saved.csv"
    clean.write_text("source,destinations,mbps,protocol\nh1,h2,1.5,tcp\nh1,h3,1000,udp\n")
    rows = ["Source; Destinations ;Mbps;Protocol", "h1;h2;1,5;TCP", ";;;", "h1;h3;1G;UDP", ""]
    saved.write_bytes("\r\n".join(rows).encode("utf-16"))
    first, second = (json.loads(check(path, "--json").stdout) for path in (clean, saved))
    assert [request["mbps"] for request in first["content"]] == [1.5, 1000]
    assert second["content"] == first["content"]


@pytest.mark.parametrize(
    ("name", "text", "flags", "parts"),
    [
        ("n.yaml", "switches:\n  - {name: s1}\n  - {name: s2, tcam: lots}\n", [], ["3", "tcam"]),
        ("r.csv", "source,destinations,mbps\nh1,h9,1\n", ["--network=mesh"], ["2", "h9"]),
        ("r.csv", "source,target\nh1,h2\n", ["--network=mesh"], ["2", "mbps: is required"]),
        ("r.csv", "src;dst;mbps\nh1;h2;1.000\n", [], ["2", "ambiguous"]),
        ("r", "src,dst,mbps,avoid_switches\nh1,10.9.9.9,1,s9\n", ["--network=mesh"], ["2", "s9"]),
        ("r", "src,dst,bw,avoid_links\nh1,h2,1,s1 s3\n", ["--network=linear,3"], ["2", "no link"]),
    ],
)
def test_a_problem_is_named_with_its_line(tmp_path, name, text, flags, parts):
    (tmp_path / name).write_text(text)
    done = check(tmp_path / name, *flags)
    assert done.returncode == 1
    assert f"line {parts[0]}" in done.stderr
    assert parts[1] in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(("spec", "switches"), [("mesh", 4), ("tree,2", 3), ("ba:9,seed=1", 9)])
def test_a_network_needs_no_file(spec, switches):
    assert f"{spec} is a valid network (switches: {switches}," in check(spec).stdout


def test_a_scripts_prints_stay_out_of_the_report(tmp_path):
    (tmp_path / "net.py").write_text(
        "import os; from mininet.topo import LinearTopo\n"
        "print('hello'); os.system('echo hello')\n"
        "topos = {'row': lambda k: LinearTopo(k, lopts={'loss': 1})}\n"
    )
    report = json.loads(check(f"{tmp_path}/net.py:row,2", "--json").stdout)
    assert report["summary"]["switches"] == 2
    assert [message.removeprefix(f"{tmp_path}/net.py: ") for message in report["notices"]] == [
        "links whose `loss` is ignored: 3",
        "1 of 1 links gives no speed, and counts as 1000 Mbit/s",
        "1 of 1 links gives no delay, and counts as 1 ms",
    ]


def test_a_missing_file_is_not_taken_for_a_name():
    assert "absent.csv: No such file" in check("absent.csv").stderr


@pytest.mark.parametrize(
    ("text", "kind", "told"),
    [
        ("source,target,cost\na,b,1\n", "network", "read as a list of links"),
        ("Id,Source,Target\n0,a,b\n", "network", "read as a list of links"),
        ("1,2,10\n2,3,10\n", "network", "'weight' is not used"),
        ("source,target,bw\na,b,1\n", "request", "add ,speed=bw"),
        ("src,dst,avoid_switches,mbps\na,b,c,1\n", "request", ""),
    ],
)
def test_links_are_told_from_requests(tmp_path, text, kind, told):
    (path := tmp_path / "table.csv").write_text(text)
    report = json.loads(check(path, "--json").stdout)
    assert report["kind"] == kind
    assert told in " ".join(report["notices"])
