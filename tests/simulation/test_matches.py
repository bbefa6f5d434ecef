"""Who has the packets that two requests name, through the whole core."""

import pytest

from netmodel.errors import InputError
from netmodel.tenants import Tenant
from tests.simulation.scene import Scene

LINE = [(1, 2), (2, 3)]
VOICE, ANYWHERE = {"protocol": "udp", "dst_port": 5060}, {"destination_prefix": "0.0.0.0/0"}


def refusal(net, name, tenant=None, **terms):
    request = net.request(name, **terms)
    (answer,) = net.wait(net.process.admission.submit([request], tenant=tenant)).answers
    return answer.record.reason and answer.record.reason.message


def test_a_range_is_booked_at_the_entries_that_it_takes_each_way():
    net, ports = Scene(LINE, tcam=15), {"protocol": "tcp", "dst_port": "5000-5100"}
    assert not refusal(net, "both", match=ports, reverse_mbps=1)
    assert net.core.find("both").placement.entries == {"s1": 8, "s2": 2, "s3": 8}
    assert "s1" in refusal(net, "large", match=ports | {"protocol": "udp", "src_port": "1-2"})
    assert not refusal(net, "fits", match=ports | {"protocol": "udp"})
    net.restart()
    assert "s1" in refusal(net, "full", match={"protocol": "icmp"})
    assert "overlaps request both" in refusal(net, "in", match=ports | {"dst_port": 5100})


def test_an_override_takes_only_some_of_a_named_requests_packets():
    net = Scene(LINE)
    with pytest.raises(InputError, match="overrides: no request 'wide' is in force"):
        refusal(net, "voice", match=VOICE, overrides="wide")
    assert not refusal(net, "wide", match={"protocol": "udp"})
    for match in {}, {"protocol": "udp"}, {"dscp": 46}:
        assert "only some of those" in refusal(net, "other", match=match, overrides="wide")
    assert not refusal(net, "voice", match=VOICE, overrides="wide")
    assert "request voice" in refusal(net, "twin", match=VOICE, overrides="wide")
    net.wait(net.process.admission.release("wide"))
    assert "request voice" in refusal(net, "stranger", match={})
    assert not refusal(net, "wide", match={})


def test_the_longer_prefix_wins_but_a_tenant_diverts_no_others_packets():
    one, other = (Tenant(name=name, token_file="-") for name in ("one", "other"))
    net, office = Scene(LINE, tenants=[one, other]), {"destination_prefix": "192.168.0.0/16"}
    assert not refusal(net, "default", one, match=ANYWHERE)
    assert "are taken" in refusal(net, "office", other, match=office, destinations=["h2"])
    assert not refusal(net, "neighbour", other, match={}, destinations=["h2"])
    assert not refusal(net, "office", one, match=office, destinations=["h2"])
    crossing = ANYWHERE | {"source_prefix": "10.0.0.0/8"}
    assert not refusal(net, "wider", one, match=crossing)
    assert "overlaps" in refusal(net, "neither", one, match=crossing | office)
