"""The network file's `hop_cost`, under a running controller."""

import yaml

from netmodel.files.export import as_yaml
from netmodel.network import Network
from ryu_apps.reloading.differences import of_networks
from ryu_apps.rest.views import scaling_view
from tests.simulation.scene import Scene


def scaling(net, name, **terms):
    request = net.request(name, chain=["firewall"], sharing="shared", **terms)
    return scaling_view(net.wait(net.process.admission.submit([request])).costs)


def test_it_counts_after_a_reload_and_a_restart():
    net = Scene(servers=(1,))
    before, free = net.network, scaling(net, "a")
    assert (free["hops"], free["costs"]["links"]) == (1, 0)
    net.reload(hop_cost=2.5)
    assert list(of_networks(before, net.network)) == ["hop_cost 0 -> 2.5"]
    assert scaling(net, "b")["costs"]["links"] == 5
    net.restart()
    assert scaling(net, "c")["costs"]["links"] == 7.5


def test_it_is_exported():
    assert Network.parse(yaml.safe_load(as_yaml(Network(hop_cost=2.5)))).hop_cost == 2.5
