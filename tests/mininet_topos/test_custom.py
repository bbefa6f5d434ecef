"""Mininet scripts and shapes as networks. tests/live compares them with what Mininet builds."""

from importlib.resources import files
from textwrap import dedent, indent

import networkx as nx
import pytest

from mininet_topos import custom
from netmodel.errors import SluiceError
from netmodel.files.text import collecting_notices
from sluice.networks import load_network

IMPORTS = "from mininet.net import Mininet; from mininet.topo import *\n"
#: The body of `build` begins on line 5.
CLASS = """class Mine(Topo):
  def build(self, k=1):
    S, H, L = self.addSwitch, self.addHost, self.addLink
"""


def topo(body):
    return CLASS + indent(dedent(body).strip(), "    ") + "\n"


ROW = topo("for i in range(k): S(f's{i + 1}')")


@pytest.fixture
def load(tmp_path):
    def load(text, choice=""):
        (tmp_path / "net.py").write_text(IMPORTS + text)
        with collecting_notices() as notices:
            network = load_network(f"{tmp_path}/net.py{choice}")
        load.notices = [notice.partition("net.py: ")[2] for notice in notices]
        return network

    return load


def places(network):
    return {host.name: (host.switch, host.port, host.ip) for host in network.hosts}


@pytest.mark.parametrize(
    ("spec", "shape", "hosts"),
    [
        ("minimal", nx.path_graph(1), 2),
        ("single,3", nx.path_graph(1), 3),
        ("linear,4", nx.path_graph(4), 4),
        ("tree,3", nx.balanced_tree(2, 2), 8),
        ("tree,depth=2,fanout=3", nx.star_graph(3), 9),
        ("torus,3,4", nx.grid_2d_graph(3, 4, periodic=True), 12),
    ],
)
def test_shapes(spec, shape, hosts):
    network = load_network(spec)
    graph = nx.Graph((link.a, link.b) for link in network.links)
    graph.add_nodes_from(network.dpids)
    assert nx.is_isomorphic(graph, shape)
    assert [host.ip for host in network.hosts] == [f"10.0.0.{n + 1}" for n in range(hosts)]
    assert all(link.model_fields_set == {"a", "b"} for link in network.links)


def test_shapes_keep_their_ports_and_dpids():
    assert [host.port for host in load_network("reversed,3").hosts] == [3, 2, 1]
    assert load_network("torus,3,3").dpids["s2x3"] == 0x203


def test_hosts_are_numbered_in_natural_order_whatever_their_names(load):
    network = load(
        topo("""
        S('s7'); H('a', ip='192.168.0.9/24', mac='0:0:0:0:0:A', vlan=7)
        for name in ('h10', 'h9', 'a'): L(name if name == 'a' else H(name), 's7', bw=3)
        """)
    )
    assert places(network) == {
        "a": ("s7", 3, "192.168.0.9"),
        "h9": ("s7", 2, "10.0.0.2"),
        "h10": ("s7", 1, "10.0.0.3"),
    }
    first = network.hosts[0]
    assert (first.mac, first.vlan, first.mbps) == ("00:00:00:00:00:0a", 7, 3)
    assert not load.notices


def test_speeds_delays_and_parallel_links(load):
    network = load(
        topo("""
        import functools, numpy, mininet.link
        for i in range(1, 6): S(f's{i}')
        L('s1', 's2', bw=10, delay='5ms'); L('s2', 's1', bw=numpy.int64(4), delay='0.007s')
        L('s2', 's3', delay=250)
        L('s3', 's4', params1={'bw': 8}, params2={'bw': 6, 'delay': '1500US'})
        L('s4', 's5', cls=functools.partial(mininet.link.TCLink, bw=2))
        """)
    )
    assert not network.hosts
    assert [link.model_dump(exclude_unset=True) for link in network.links] == [
        {"a": "s1", "b": "s2", "mbps": 14, "cables": (10, 4), "delay_ms": 7},
        {"a": "s2", "b": "s3", "delay_ms": 0.25},
        {"a": "s3", "b": "s4", "mbps": 6, "delay_ms": 1.5},
        {"a": "s4", "b": "s5", "mbps": 2},
    ]


def test_mininets_router_example():
    network = load_network(str(files("mininet") / "examples/linuxrouter.py"))
    assert {name: place for name, place in places(network).items() if name[0] == "r"} == {
        "r0": ("s1", 1, "192.168.1.1"),
        "r0-eth2": ("s2", 1, "172.16.0.1"),
        "r0-eth3": ("s3", 1, "10.0.0.1"),
    }
    assert not network.gateways


def test_what_is_left_out_is_counted(load):
    network = load(
        topo("""
        S('s1'); S('s0'); H('alone')
        for name in 'ab': L(H(name, defaultRoute='via 10.9.9.9'), 's1', loss=1, delay='1ms')
        L(H('bare', ip=None), 's1')
        L(H('far', ip='10.5.0.2/24'), H('c', defaultRoute='via 10.5.0.2'))
        """)
    )
    assert ([host.name for host in network.hosts], network.gateways) == (["a", "b"], ("10.9.9.9",))
    assert "dpid 0" in load.notices[0]
    assert sorted(load.notices[1:]) == [
        "hosts with no link, which are left out: 1",
        "hosts' interfaces with no address, which are left out: 1",
        "hosts' links whose `delay` is ignored: 2",
        "links between two hosts, which are left out: 1",
        "links whose `loss` is ignored: 2",
    ]


@pytest.mark.parametrize(
    ("rest", "choice", "switches"),
    [
        ("", "", 1),
        ("", ":Mine,3", 3),
        ("topos = {'two': lambda: Mine(2)}", "", 2),
        ("topos = {'a': Mine, 'b': LinearTopo}", ":b,k=4", 4),
        ("if __name__ == '__main__': raise SystemExit", "", 1),
        ("topos = {'a': Mine}; Mininet(Mine(5))", ":a,2", 2),
    ],
)
def test_choosing_the_topology(load, rest, choice, switches):
    assert len(load(ROW + rest, choice).switches) == switches


def test_a_script_is_stopped_where_it_would_start_a_network(load, tmp_path):
    (tmp_path / "beside.py").write_text("BASE = '172.16.0.0/16'")
    network = load(
        dedent(f"""\
        from beside import BASE
        try:
            Mininet(topo=LinearTopo(2), ipBase=BASE, autoSetMacs=True).start()
        finally:
            open('{tmp_path}/went-on', 'w')
        """)
    )
    assert (network.hosts[1].ip, network.hosts[1].mac) == ("172.16.0.2", "00:00:00:00:00:02")
    assert load.notices[0].startswith("line 4: the script is stopped")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["beside.py", "net.py"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("print 'hello'", "line 2: SyntaxError: .*Python 3"),
        ("\nimport absent", "line 3: ModuleNotFoundError"),
        ("import sys; sys.exit('two\\nlines')", "line 2: SystemExit: two lines"),
        ("input()", "line 2: EOFError"),
        ("import os; os._exit(7)", "Python ended with status 7"),
        ("net = Mininet()", "the topology has no switches"),
        (topo("pass").replace("k=1", "k"), r"Mine needs a value for k; .* net\.py:Mine,k=\.\.\."),
        ("", "defines no topology"),
        ("topos = {'a': Topo, 'b': Topo}", "has several topologies.* a, b"),
        ("topos = {'a': int}", "the topology must be a Topo, not int"),
        (topo("1 / 0"), "line 5: ZeroDivisionError"),
        (topo("H('h1')"), "the topology has no switches"),
        (topo("S('agg1'); S('edge1')"), "agg1 and edge1 both get dpid 1; .*dpid="),
        (topo("S('core')"), "switch core: Mininet needs a number"),
        (topo("S('s1', dpid=5)"), "switch s1: dpid: must be hex"),
        (topo("L(S('s1'), S('s2'), bw='10M')"), "link s1 - s2: bw: must"),
        (topo("L(S('s1'), S('s2'), delay='soon')"), "link s1 - s2: delay: must"),
        (topo("L(S('s1'), S('s2'), 2); L('s1', S('s3'))"), ".* both get port 2 of s1"),
        (topo("L(S('s1'), H('h1', ip='10.0.0.300'))"), "host h1: ip: must"),
        (topo("L(S('s1'), H('a', ip='10.0.0.2')); L('s1', H('b'))"), "a and b both get 10.0.0.2"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_fault_is_one_line(load, text, message):
    with pytest.raises(SluiceError, match=rf"net\.py: {message}[^\n]*\Z"):
        load(text)


def test_a_script_that_never_ends_is_given_up(load, monkeypatch):
    monkeypatch.setattr(custom, "_TIMEOUT_S", 1)
    with pytest.raises(SluiceError, match="no topology within 1 s"):
        load("import time; time.sleep(30)")


BY_HAND = """
import os, subprocess, time
from os import system
from mininet.cli import CLI
from mininet.link import TCLink
from mininet.node import CPULimitedHost, RemoteController

remote = RemoteController("c0")
os.system(f"touch {__file__}.touched")

def main():
    system(f"touch {__file__}.touched")
    subprocess.check_call(["touch", f"{__file__}.touched"])
    open(f"{__file__}.touched", "w").write("log")
    net = Mininet(controller=remote, link=TCLink, host=CPULimitedHost, ipBase="10.1.0.0/16")
    s1, s2 = net.addSwitch("s1"), net.addSwitch("core", dpid="2a")
    h1, router = net.addHost("h1", mac="00:00:00:00:00:07"), net.addHost("r0", cpu=0.5)
    TCLink(s1, s2, bw=5, delay="2ms")
    for host, switch in (h1, s1), (router, s1), (router, s2):
        net.addLink(host, switch)
    net.start()
    time.sleep(100)
    router.setIP("10.1.0.254")
    router.cmd("ifconfig r0-eth1 10.2.0.254 netmask 255.255.0.0")
    ENDING
    net.addHost("late").linkTo(s1)

if __name__ == "__main__":
    main()
"""


@pytest.mark.parametrize(
    "ending", ["CLI(net)", "while True: time.sleep(1)", "int(h1.cmd('id -u'))"]
)
def test_a_network_that_is_built_by_hand_is_read_and_the_machine_is_spared(load, tmp_path, ending):
    network = load(BY_HAND.replace("ENDING", ending))
    assert network.dpids == {"s1": 1, "core": 42}
    assert [(link.mbps, link.delay_ms) for link in network.links] == [(5, 2)]
    assert places(network) == {
        "h1": ("s1", 2, "10.1.0.1"),
        "r0": ("s1", 3, "10.1.0.254"),
        "r0-eth1": ("core", 2, "10.2.0.254"),
    }
    assert [host.mac for host in network.hosts] == ["00:00:00:00:00:07", None, None]
    assert [path.name for path in tmp_path.iterdir()] == ["net.py"]


def test_the_main_part_says_which_arguments_a_topology_has(load):
    main = "if __name__ == '__main__': Mininet(Mine(3)).run(print)"
    assert len(load(ROW.replace("k=1", "k") + main).switches) == 3
