"""Files that only look like a network or like requests are read rightly, or refused."""

import io
import json
import zipfile

import pytest
from openpyxl import Workbook
from typer.testing import CliRunner

import sluice
from netmodel.errors import SluiceError
from netmodel.files.requests import read_requests
from netmodel.request import Request
from sluice.cli import app
from sluice.simulator import load_requests


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="file.txt"):
        (path := tmp_path / name).write_text(text.replace("|", "\n"))
        return str(path)

    return saved


def checked(*words):
    return json.loads(CliRunner().invoke(app, ["check", "--json", *words]).stdout)


@pytest.mark.parametrize(
    ("text", "what"),
    [
        ("3 2|0 51 72|1 13 94|2 87 26|0 1 44|0 2 58", "numbers of nodes and links"),
        ("3 2|0 1|1 2", "numbers of nodes and links"),
        ("0 51 72|1 13 94|2 87 26|0 1 44|0 2 58", "table of nodes"),
        ("aa 16 32|bb 16 32|cc 8 32||aa bb 100|bb cc 100", "table of nodes"),
        ("0 7 9|7 0 4|9 4 0", "square matrix"),
        ("100.0 195.5 615.25 12|120.0 201.5 598.25 13", "an amount"),
        ("0 1 2 4|1 2 4|2 3|3 4", "lists of neighbours"),
    ],
)
def test_a_table_that_is_not_all_edges_is_refused(saved, text, what):
    with pytest.raises(SluiceError, match=rf"line \d+: .*{what}.*not read as an edge list"):
        sluice.load_network(saved(text))


@pytest.mark.parametrize(
    ("text", "links"),
    [
        ("0 1 5|1 2 7|2 0 3", 3),
        ("3 2|1 2|1 3", 3),
        ("a b 5|b c", 2),
        ("1.1 1.2|1.2 1.3|1.3 1.1", 3),
    ],
)
def test_short_lists_that_resemble_those_are_still_read(saved, text, links):
    assert len(sluice.load_network(saved(text)).links) == links


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("net.dot", "digraph t {|s1 [type=switch, id=1];|s1 -> s2 [src_port=1, dst_port=1];|}"),
        ("lab.yml", "name: pair|topology:|  nodes: {a: {}}|  links:|    - endpoints: [a, b]"),
        ("other.json", '{"name": "pair", "version": 3}'),
    ],
)
def test_check_says_in_one_line_that_it_does_not_know_a_format(saved, name, text):
    assert "not a network that Sluice reads" in checked(saved(text, name))["error"]


def test_check_takes_a_table_with_the_columns_of_links_for_a_network(saved):
    text = "Nodes: 3|Link_index\tSource\tDestination\tBandwidth|0\t0\t1\t25|1\t1\t2\t50"
    assert checked(saved(text))["summary"]["links"] == 2


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Bandwidth (kbps),Max Delay (us),duration [min]", "3000,20000,2"),
        ("rate_gbps,max_delay_s,Duration in h", "0.003,0.02,120 s"),
        ("kbit/s,max_delay_ms (ms),duration_s", "3000,20,120"),
    ],
)
def test_a_header_may_give_a_unit(saved, header, cells):
    ((_, got),) = read_requests(saved(f"source,destination,{header}|h1,h2,{cells}"), Request)
    assert (got.destinations, got.mbps, got.max_delay_ms, got.duration_s) == (("h2",), 3, 20, 120)


def test_a_range_of_ports_is_read_from_a_cell(saved):
    path = saved("source,to,mbps,protocol,dst_port,dscp|h1,h2,1,udp,5000 - 5100,46")
    ((_, request),) = read_requests(path, Request)
    assert (request.match.dst_port, request.match.dscp) == ("5000-5100", 46)


def test_the_hint_for_an_ambiguous_number_gives_both_meanings(saved):
    with pytest.raises(SluiceError, match=r"write 3600 or 3\.6$"):
        read_requests(saved('source,destinations,mbps,duration_s|h1,h2,3,"3,600"'), Request)


def test_repetitas_demands_go_between_the_nodes_of_its_graph(saved):
    edges = "EDGES 2|label src dest weight bw delay|e0 0 1 1 10000 500|e1 1 0 1 10000 500"
    graph = saved(f"NODES 2|label x y|A 0 0|B 1 1||{edges}", "pair.graph")
    demands = saved("DEMANDS 3|label src dest bw|d0 0 1 20000|d1 1 0 5000|d2 1 1 7")
    assert [r["mbps"] for r in checked(demands, f"--network={graph}")["content"]] == [20, 5]
    network = sluice.load_network(graph)
    (carried,) = sluice.simulate(network, load_requests(network, demands)).carried()
    assert (carried.source.switch, carried.kbps) == ("B", 5000)


def test_a_row_beyond_excels_last_is_refused(tmp_path):
    book, whole = Workbook(), io.BytesIO()
    for row in ["source", "destinations", "mbps"], ["h1", "h2", 1]:
        book.active.append(row)
    book.save(whole)
    with zipfile.ZipFile(whole) as old, zipfile.ZipFile(tmp_path / "far.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<row r="2"', b'<row r="2000000000"'))
    with pytest.raises(SluiceError, match="a row beyond Excel's last"):
        read_requests(tmp_path / "far.xlsx", Request)
