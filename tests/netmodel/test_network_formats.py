import json

import networkx as nx
import pytest
from typer.testing import CliRunner

from netmodel.errors import SluiceError
from netmodel.files.catalogue import network_names
from netmodel.files.text import collecting_notices
from sluice.cli import app
from sluice.networks import load_network

PATH = nx.Graph(
    [("a", "b", {"capacity": 155, "delay": 2}), ("b", "c", {"capacity": 10, "delay": 3})]
)
LINKS = {("a", "b"): (155, 2), ("b", "c"): (10, 3)}
NATIVE = """?SNDlib native format; type: network; version: 1.0
META (
  unit = MBITPERSEC
)
NODES (
  a ( 0.0 0.0 )
  b ( 9.0 0.0 )
  c ( 9.0 0.0 )  # in the same building
)
LINKS (
  L1 ( a b ) 155.00 0.00 0.00 0.00 ( 622.00 9.00 2488.00 20.00 )
  L2 ( b c ) 0.00 0.00 0.00 0.00 ( 40.00 1.00 )
)
DEMANDS (
  D1 ( a c ) 1 20.00 UNLIMITED
  D2 ( a c ) 1 1.50 4
  D3 ( c a ) 1 0.00 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P_0 ( L1 L2 )
  )
)
"""
NODE = '<node id="{}"><coordinates><x>{}</x><y>0</y></coordinates></node>'.format
DEMAND = "<demand><source>a</source><target>c</target><demandValue> {} </demandValue></demand>"
XML = f"""<network xmlns="http://sndlib.zib.de/network"><networkStructure>
<nodes coordinatesType="geographical">{NODE("a", 0)}{NODE("b", 9)}{NODE("c", 9)}</nodes><links>
<link><source>a</source><target>b</target><preInstalledModule><capacity>155</capacity>
</preInstalledModule><additionalModules><addModule><capacity>622</capacity></addModule>
</additionalModules></link><link><source>b</source><target>c</target>
<additionalModules><addModule><capacity>40</capacity></addModule></additionalModules></link>
</links></networkStructure><demands>{DEMAND.format(20)}{DEMAND.format(1.5)}</demands></network>"""
REPETITA = """NODES 3
label x y
a 0 0
b 1 0
c 2 0

EDGES 4
label src dest weight bw delay
e0 0 1 1 155000 2000
e1 1 0 1 155000 2000
e2 1 2 1 10000 3000
e3 2 1 1 20000 1000
"""
MINIEDIT = {
    "application": {"ipBase": "10.1.0.0/16"},
    "controllers": [{"opts": {"hostname": "c0"}}],
    "hosts": [
        {"number": "1", "opts": {"hostname": "h1", "nodeNum": 1, "sched": "host"}},
        {"number": "2", "opts": {"hostname": "web", "ip": "10.1.0.80"}},
    ],
    "switches": [
        {"number": "1", "opts": {"hostname": "s1", "switchType": "default", "dpid": ""}},
        {"number": "2", "opts": {"hostname": "s2", "switchType": "ovs", "dpid": "a1"}},
    ],
    "links": [
        {"src": "h1", "dest": "s1", "opts": {}},
        {"src": "s1", "dest": "s2", "opts": {"bw": 10, "delay": "5ms", "loss": 1}},
        {"src": "s2", "dest": "web", "opts": {"bw": 4}},
    ],
}


@pytest.fixture
def load(tmp_path):
    """Reads a text from a file whose name says nothing, and keeps the notices."""

    def load(text, parameters="", encoding="utf-8"):
        (path := tmp_path / "net").write_bytes(text.encode(encoding))
        with collecting_notices() as notices:
            network = load_network(f"{path}{parameters}")
        load.told = [message.partition(": ")[2] for message in notices]
        kind = json.loads(run("check", f"{path}{parameters}", "--json").stdout).get("kind")
        assert kind == "network"
        return network

    return load


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)))


def links(network):
    return {(link.a, link.b): (link.mbps, link.delay_ms) for link in network.links}


def star(*edges):
    nodes = "".join(f"node [ id {i} ] " for i in range(len(edges) + 1))
    spokes = "".join(f"edge [ source 0 target {i} {e} ] " for i, e in enumerate(edges, 1))
    return f"graph [ {nodes}{spokes}]"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("text", "parameters"),
    [
        ("\n".join(nx.generate_gml(PATH)), ""),
        ("\n".join(nx.generate_graphml(PATH)), ""),
        (json.dumps(nx.node_link_data(PATH, edges="links")), ""),
        (json.dumps(nx.node_link_data(PATH.to_directed(), edges="edges"), indent=1), ""),
        ("\n".join(nx.generate_edgelist(PATH)), ""),
        ("\r\n".join(nx.generate_edgelist(PATH, ",")), ""),
        ("% both ways\na b 155 2\nb a 155 2\nb c 10 3\n", ",speed=weight,delay=column4"),
        (";Capacity;source;target;delay\n0;155;a;b;2,0\n1;0,01 Gbps;b;c;3\n", ""),
        (REPETITA, ""),
        ("switches: [a, b, c]\nlinks:\n- {a: a, b: b, bw: 155, delay: 2ms}\n- {a: b, b: c}",
         ",default_mbps=10,default_delay_ms=3"),
    ],
    ids=range(10),
)  # fmt: skip
def test_one_network_in_every_format(load, text, parameters, encoding):
    assert links(load(text, parameters, encoding)) == LINKS


@pytest.mark.parametrize("text", [NATIVE, XML], ids=["native", "xml"])
def test_sndlib_with_its_demands(load, text):
    network = load(text)
    assert links(network) == {("a", "b"): (155, pytest.approx(5, abs=0.01)), ("b", "c"): (1000, 0)}
    assert [(s.source, s.destination, s.weight) for s in network.matrix] == [("a", "c", 21.5)]
    assert (
        "the attribute 'module_capacity' is not used (2 edges); see speed= and delay=" in load.told
    )
    assert [link.mbps for link in load(text, ",speed=module_capacity").links] == [622, 40]


def test_rocketfuel_lists_each_link_both_ways(load):
    text = "San+Jose,+CA40 Paris,+France7 2.5\nParis,+France7 San+Jose,+CA40 2.5\n"
    assert links(load(text, ",delay=weight")) == {("San+Jose,+CA40", "Paris,+France7"): (1000, 2.5)}


@pytest.mark.parametrize(
    ("text", "ends", "skipped"),
    [
        ("# as | as | kind\n7|8|-1\n8|9|0\n", "78 89", 0),
        ("FromNodeId\tToNodeId\n7\t8\n8\t9\n", "78 89", 0),
        ("Link,Node A,Node B\nfirst,7,8\n", "78", 0),
        ("Here,There\n7,8\n8,9\n", "78 89", 1),
        ("Core links\n,,\nMay; draft,,\nsource,target,cost\n7,8,1\n", "78", 2),
        ("Core links\nsource target\n7 8\nsource target\n8 9\n", "78 89", 1),
        ("node1 node2\nnode2 x\n", "node1node2 node2x", 0),
        ("x nodeA\nnodeA nodeB\n", "xnodeA nodeAnodeB", 0),
        ("p|1 q|1\nq|1 r\n", "p|1q|1 q|1r", 0),
    ],
)
def test_titles_and_headers_are_told_from_edges(load, text, ends, skipped):
    assert [a + b for a, b in links(load(text))] == ends.split()
    assert sum("is skipped" in message for message in load.told) == skipped


@pytest.mark.parametrize(
    ("label", "delay", "ms"), [("Link_", 30, 30), ("edge_", 30, 0.03), ("Link_", 3000, 3)]
)
def test_repetitas_maps_from_defo_are_in_milliseconds(load, label, delay, ms):
    edges = f"EDGES 1\nlabel src dest weight bw delay\n{label}0 0 1 5 8000 {delay}\n"
    assert links(load("NODES 2\nlabel x y\na 0 0\nb 0 0\n\n" + edges)) == {("a", "b"): (8, ms)}


def test_an_attribute_may_name_its_unit(load):
    text = "src,dst,Capacity (Gbps),latency_us,length_km\na,b,2.5,300,\nb,c,1,,400\n"
    assert links(load(text)) == {("a", "b"): (2500, 0.3), ("b", "c"): (1000, 2)}
    assert load.told == []
    assert links(load(star("spare_kbps 500"), ",speed=spare_kbps")) == {("0", "1"): (0.5, 1)}


@pytest.mark.parametrize(
    ("graph", "nodes", "ends", "link"),
    [
        ({}, [{"id": "a"}, {"id": "b"}], (1, 0), ("b", "a")),
        ([], [{"id": 2}, {"id": 0}, {"id": 1}], (0, 1), ("2", "0")),
        ({}, [{"id": 2}, {"id": 0}, {"id": 1}], (0, 1), ("0", "1")),
        ({}, [{"name": "a"}, {"name": "b"}], ("a", "b"), ("a", "b")),
    ],
)
def test_node_link_ends_by_id_place_or_name(load, graph, nodes, ends, link):
    edge = {"source": ends[0], "target": ends[1]}
    assert list(links(load(json.dumps({"graph": graph, "nodes": nodes, "links": [edge]})))) == [
        link
    ]
    assert any("not by id: 2" in message for message in load.told) == (link != ("0", "1"))


def test_a_grid_is_not_taken_for_degrees(load):
    grid = "".join(f"n{i} ( {i}.00 7.00 )\n" for i in range(20))
    text = f"NODES (\n{grid})\nLINKS (\nL ( n0 n19 ) 5 0 0 0 ( )\n)\n"
    assert links(load(text)) == {("n0", "n19"): (5, 1)}


def test_miniedit(load):
    network = load(json.dumps(MINIEDIT))
    assert (links(network), network.dpids) == ({("s1", "s2"): (10, 5)}, {"s1": 1, "s2": 0xA1})
    assert [(h.name, h.ip, h.switch, h.port, h.mbps) for h in network.hosts] == [
        ("h1", "10.1.0.1", "s1", 1, None),
        ("web", "10.1.0.80", "s2", 2, 4),
    ]
    assert load.told == ["links whose `loss` is ignored: 1"]
    far = {"number": "70000", "opts": {"hostname": "far", "ip": "10.1.0.9"}}
    links_to = [*MINIEDIT["links"], {"src": "far", "dest": "s1", "opts": {}}]
    more = MINIEDIT | {"hosts": [*MINIEDIT["hosts"], far], "links": links_to}
    assert load(json.dumps(more)).addresses["far"] == "10.1.0.9"


@pytest.mark.parametrize(
    ("edges", "parameters", "values"),
    [
        (["capacity 2000000", "capacity 100000000"], "", [(2, 1), (100, 1)]),
        (
            ['delay "250us"', 'latency "2 s"', 'delay "4,25"'],
            "",
            [(1000, t) for t in (0.25, 2000, 4.25)],
        ),
        (
            ['bw "10 MB/s" length "1000 m"', 'bw "nan"'],
            ",default_mbps=1G",
            [(80, 0.005), (1000, 1)],
        ),
        (
            ["Cap 3 T 15", 'Cap "1M"'],
            ",speed=cap,speed_unit=Gbps,delay=T,delay_unit=us",
            [(3000, 0.015), (1, 1)],
        ),
        (['speed "fast"'], ",speed=none", [(1000, 1)]),
    ],
)
def test_units(load, edges, parameters, values):
    assert list(links(load(star(*edges), parameters)).values()) == values


def test_each_assumption_is_told_once_with_its_count(load):
    load(star('LinkLabel "T1" LinkDelay 4', "LinkDelay 5", "bw 5 delay_ms 1", "bw 6 color 1"))
    assert load.told == [
        "'bw' has no unit, and is read as Mbit/s (2 edges); speed_unit= names another",
        "the attribute 'LinkDelay' is not used (2 edges); see speed= and delay=",
        "1 of 4 links gives no speed, and counts as 1000 Mbit/s",
        "3 of 4 links give no delay, and count as 1 ms",
    ]
    load(star('LinkSpeedRaw 1e9 LinkSpeed 1 LinkSpeedUnits "G" delay "1 ms"'))
    assert load.told == []


def test_a_dpid_of_sixteen_digits_is_hex_unless_it_is_a_bare_number(load):
    dpids = '"000000000000000c"', "0000000000000010", '"1000000000000001"', "1000000000000001"
    text = "switches:\n" + "".join(f"- {{name: s{i}, dpid: {d}}}\n" for i, d in enumerate(dpids))
    assert list(load(text).dpids.values()) == [12, 16, 0x1000000000000001, 10**15 + 1]


@pytest.mark.parametrize(
    ("text", "parameters", "message"),
    [
        (star('bandwidth "fast"'), "", "edge from '0' to '1': bandwidth: must be a speed"),
        (star('Delay "5 parsecs"'), "", "Delay: must be a delay"),
        (star('bw "1,000"'), "", "ambiguous"),
        (star("bw 1"), ",speed=bandwith", "speed: .*attribute 'bandwith'"),
        (star("bw 1"), ",speed_unit=ms", "speed_unit: must be such as bps"),
        (star("bw 1"), ",sped=bw", "parameter 'sped'"),
        ("switches: [a]", ",speed=bw", "speed: is for graph files"),
        ("switches: [a, b]\nlinks: [{a: a, b: b, delay: 5}]", "", "needs a unit, as in 5ms"),
        (NATIVE.replace("( b c )", "( b )"), "", "line 12: expected ID"),
        (NATIVE.replace("D1 ( a c )", "D1 ( a z )"), "", "no node has the id 'z'"),
        (NATIVE[: NATIVE.index("  L2")], "", "line 10: LINKS is never closed"),
        (REPETITA[: REPETITA.index("e3")], "", "line 7: EDGES says '4', and has 3"),
        ("sep=;\na;b;1.000\n", "", "line 2: '1.000' is ambiguous"),
        ("a b\nb c\nc\n", "", "line 3: expected two names"),
        ('{"nodes": [{"id": 1}], "links": [{"source": 1}]}', "", r"links\[0\]: needs a source"),
        (json.dumps(MINIEDIT | {"links": [{"src": "h1"}]}), "", "MiniEdit file that lacks 'dest'"),
        (",a,b,c\na,0,4,1\nb,4,0,2\nc,1,2,0\n", "", "an adjacency matrix"),
        ("DEMANDS 1\nlabel src dest bw\nd0 0 1 50\n", "", "line 1: these are REPETITA's demands"),
        ("version https://git-lfs.github.com/spec/v1\nsize 9\n", "", "git lfs pull"),
        (json.dumps(MINIEDIT).replace("s1", "core"), "", "core: .* DPID field"),
        ("Dear colleague,\nhere is the map.\n", "", "not a network that .* an edge list"),
    ],
    ids=range(21),
)
def test_a_fault_is_located(load, text, parameters, message):
    with pytest.raises(SluiceError, match=f"net: .*{message}"):
        load(text, parameters)


def test_what_the_copy_of_the_zoo_lacks_is_told():
    with collecting_notices() as notices:
        for name in network_names("zoo"):
            load_network(f"zoo:{name}")
    partial = [message for message in notices if "TopoHub" in message]
    assert any(m.startswith("zoo:Cynet: TopoHub's copy has 4 of its 30 nodes") for m in partial)
    assert not any("Abilene" in message for message in partial)
    with pytest.raises(SluiceError, match=r"load Cogentco\.graphml from https://topology-zoo"):
        load_network("zoo:cogentco")


@pytest.mark.parametrize("spec", ["mesh", "geant", "sndlib:geant", "waxman:20", "tree,2"])
def test_a_converted_network_reads_the_same(tmp_path, spec):
    network = load_network(spec)
    assert run("convert", spec, tmp_path / "a.yaml").exit_code == 0
    assert load_network(str(tmp_path / "a.yaml")).model_dump() == network.model_dump()
    assert "GraphML leaves out" in run("convert", spec, tmp_path / "a.graphml").stderr
    again = load_network(str(tmp_path / "a.graphml"))
    assert {frozenset(ends): link for ends, link in links(again).items()} == {
        frozenset(ends): link for ends, link in links(network).items()
    }
    assert "exists; --force" in str(run("convert", spec, tmp_path / "a.yaml").exception)
