import re

import pytest

from mininet_topos.cabling import wire
from netmodel.errors import SluiceError
from netmodel.network import Network


def test_given_ports_are_kept_and_the_rest_fill_the_gaps():
    network = Network.parse(
        {
            "switches": [{"name": "s1"}, {"name": "s2"}],
            "links": [{"a": "s1", "b": "s2"}],
            "hosts": [{"name": "h1", "switch": "s1"}, {"name": "h2", "switch": "s1", "port": 1}],
        }
    )
    assert [(cable.a.interface, cable.b.interface) for cable in wire(network).cables] == [
        ("s1-eth2", "h1-eth0"),
        ("s1-eth1", "h2-eth0"),
        ("s1-eth3", "s2-eth1"),
    ]


def test_tagged_hosts_cannot_share_a_port():
    hosts = [{"name": f"h{n}", "switch": "s1", "port": 7, "vlan": n} for n in (1, 2)]
    with pytest.raises(SluiceError, match="h2 shares port 7 of s1"):
        wire(Network.parse({"switches": [{"name": "s1"}], "hosts": hosts}))


def test_aliases_are_safe_distinct_and_leave_good_names_alone():
    names = ["New York", "sw1", "lo", "$(id)", "-x", "Zürich", "a" * 11, "longname"]
    hosts = [{"name": f"pc {name}", "switch": name, "port": 65000} for name in names]
    wiring = wire(Network.parse({"switches": [{"name": n} for n in names], "hosts": hosts}))
    assert [name for name, alias in wiring.aliases.items() if name == alias] == ["sw1"]
    assert len(set(wiring.aliases.values())) == 2 * len(names)
    for cable in wiring.cables:
        assert re.fullmatch(r"[a-z0-9-]{1,15}", cable.a.interface)
        assert re.fullmatch(r"[a-z0-9-]{1,15}", cable.b.interface)
