import networkx as nx
import pytest

from netmodel.errors import SluiceError
from netmodel.files.network import read_network
from netmodel.files.speeds import spelled_mbps

ZOO_STYLE = """# parallel edges, though it does not say multigraph
graph [
  label "R&D [2011] #1"
  node [ id 0 label "Zürich" Longitude 0 Latitude 0 ]
  node [ id 1 label "S&#227;o Paulo" Longitude 9.0 Latitude 0 ]
  node [ id 2 label "Zürich" ]
  node [ id 3 label "Zürich-2" graphics [ x 300 y 4.5 ] ]
  node [ id 4 ]
  node [ id 5 label "Dallas/Fort Worth" ]
  node [ id 6 label "h1" ]
  edge [ source 0 target 1 key 0 LinkSpeedRaw 1e10 LinkLabel "slow 1M" ]
  edge [ source 1 target 0 key 0 LinkSpeed "2.5" LinkSpeedUnits "G" ]
  edge [ source 1 target 1 ]
  edge [ source 1 target 2 LinkLabel "OC-12" ]
  edge [ source 4 target 5 LinkLabel "DWDM" ]
]"""


@pytest.fixture
def read(tmp_path):
    def read(name, text, encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return read_network(tmp_path / name)

    return read


def links(network):
    return {(link.a, link.b): (link.mbps, link.delay_ms) for link in network.links}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_gml_with_the_quirks_of_the_topology_zoo(read, encoding):
    network = read("net.GML", ZOO_STYLE, encoding)
    names = ["Zürich", "São Paulo", "Zürich-3", "Zürich-2", "4", "Dallas-Fort Worth", "h1"]
    assert [switch.name for switch in network.switches] == names
    assert [host.switch for host in network.hosts] == names
    assert [s.position for s in network.switches[:4]] == [(0, 0), (9, 0), None, (300, 4.5)]
    assert links(network) == {
        ("Zürich", "São Paulo"): (12_500, pytest.approx(5, abs=0.01)),  # 1,000 km of the equator
        ("São Paulo", "Zürich-3"): (622.08, 1),
        ("4", "Dallas-Fort Worth"): (1000, 1),
    }


@pytest.mark.parametrize(
    ("name", "write"), [("a.gml", nx.write_gml), ("a.graphml", nx.write_graphml)]
)
@pytest.mark.parametrize(("kind", "mbps"), [(nx.MultiGraph, 190), (nx.MultiDiGraph, 90)])
def test_files_that_networkx_writes(tmp_path, name, write, kind, mbps):
    graph = kind()
    graph.add_node("a", tcam=7)
    graph.add_edge("a", "b", mbps=60, delay_ms=3)
    graph.add_edge("a", "b", bandwidth=40, distance=1000)
    graph.add_edge("b", "a", capacity=9e7)
    graph.add_edge("b", "é")
    graph.add_edge("é", "é")
    graph.add_node("alone")
    write(graph, tmp_path / name)
    network = read_network(tmp_path / name)
    assert links(network) == {("a", "b"): (mbps, 5), ("b", "é"): (1000, 1)}
    assert network.links[0].cables == ((60, 40, 90) if kind is nx.MultiGraph else ())
    assert {s.name: s.tcam for s in network.switches} == {
        "a": 7,
        "b": 1000,
        "é": 1000,
        "alone": 1000,
    }


@pytest.mark.parametrize(
    ("speeds", "mbps", "cables"),
    [
        ([10], 10, ()),
        ([10, 2.5, 0], 1012.5, (10, 2.5, 1000)),
        ([0.0014] * 9, 0.013, (0.0014,) * 9),
        ([10, 0.0003], 10, ()),
        ([1] * 1025, 1025, ()),
    ],
)
def test_parallel_edges_are_cables(read, speeds, mbps, cables):
    edges = "".join(f"edge [ source 1 target 2 mbps {speed} ] " for speed in speeds)
    [link] = read("a.gml", f"graph [ node [ id 1 ] node [ id 2 ] {edges}]").links
    assert (link.mbps, link.cables) == (mbps, cables)


def test_graphml_defaults_repeated_edge_ids_and_declared_encoding(read):
    text = """<?xml version="1.0" encoding="ISO-8859-1"?><graphml>
      <key id="d0" for="edge" attr.name="LinkSpeedRaw"><default>5e6</default></key>
      <key id="d1" for="node" attr.name="label"/>
      <graph edgedefault="undirected">
        <node id="0"><data key="d1">Köln</data></node><node id="1"><data key="d1">Köln</data></node>
        <edge id="e" source="0" target="1"/>
        <edge id="e" source="0" target="1" directed="true"><data key="d0">2e6</data></edge>
      </graph></graphml>"""
    assert links(read("a.graphml", text, "latin-1")) == {("Köln", "Köln-2"): (7, 1)}


@pytest.mark.parametrize(
    ("label", "mbps"),
    {
        "10 Gbit/s": 10_000,
        "2,5 Gbps": 2500,
        "2,500 Mbps": 2500,
        "64kbps": 0.064,
        "10GE": 10_000,
        "8*GbE": 8000,
        "2x10G": 20_000,
        "Backbone N*10Gbit/s": 10_000,
        "10-20Gbps": 10_000,
        "300M-1Gb/s": 300,
        "Managed Fiber (10Gbps, 100Mbps)": 100,
        "OC-192c": 9953.28,
        "STM-1": 155.52,
        "DS-3": 44.736,
        "120 km of fibre": None,
        "Large": None,
        "10GEx4": 40_000,
        "STM-4x2": 1244.16,
        "9600 bit/s": 0.0096,
        "100000000 bps": 100,
        "4x1 Gbps + 2x STM-1": 4311.04,
        "SFP+ 10G": 10_000,
        "Fast Ethernet": 100,
    }.items(),
)
def test_spelled_speeds(label, mbps):
    assert spelled_mbps(label) == pytest.approx(mbps)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.gml", "", "not GML"),
        ("a.gml", "graph [ ]", "no nodes"),
        ("a.gml", "graph [\n node [ id 0", "line 2: .* never closed"),
        ("a.gml", 'graph [\n node [ label "x ] ]', "line 2: .* never closed"),
        ("a.gml", "graph [\n\n node [ x 1 ] ]", "line 3: the node has no id"),
        ("a.gml", "graph [ node [ id 0 ] node [ id 0 ] ]", "node '0': another"),
        ("a.gml", "graph [ node [ id 0 ] edge [ source 0 target 9 ] ]", "no node has the id '9'"),
        ("a.gml", ZOO_STYLE.replace("1e10", "-1"), "edge from '0' to '1': LinkSpeedRaw: must"),
        ("a.graphml", "<graphml>\n<graph></graphml>", "line 2"),
        ("a.graphml", "<html/>", "not GraphML"),
        ("a.graphml", "<graphml><graph><node/></graph></graphml>", "node 1 has no id"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_located(read, name, text, message):
    with pytest.raises(SluiceError, match=f"{name}: .*{message}"):
        read(name, text)
