from dataclasses import replace

import pytest

from netmodel.errors import InputError
from netmodel.generators import waxman, with_servers
from netmodel.network import Network
from netmodel.workloads import Workload, generate

NETWORK = with_servers(waxman(20), 5, 0)


def test_servers_are_seeded_and_on_different_switches():
    assert len({server.switch for server in NETWORK.servers}) == 5
    assert all(4000 <= server.mhz <= 8000 for server in NETWORK.servers)
    assert with_servers(waxman(20), 5, 0) == NETWORK != with_servers(waxman(20), 5, 1)


def test_servers_leave_a_networks_names_and_functions_alone():
    own = Network.parse({"switches": [{"name": "m1"}], "functions": [{"name": "cache"}]})
    served = with_servers(own, 1, 0)
    assert ([s.name for s in served.servers], list(served.catalogue)) == (["m2"], ["cache"])


def test_chains_and_bounds_are_added_to_the_plain_workload():
    plain = {"count": 300, "seed": 4, "per_slot": 5, "max_slots": 3}
    demands = generate(NETWORK, Workload(**plain, chain=3, min_delay_ms=40, max_delay_ms=400))
    stripped = [replace(d, chain=(), max_delay_us=None) for d in demands]
    assert stripped == generate(NETWORK, Workload(**plain))
    assert {len(d.chain) for d in demands} == {1, 2, 3}
    assert all(len(set(d.chain)) == len(d.chain) for d in demands)
    bounds = sorted(d.max_delay_us for d in demands)
    assert 40_000 <= bounds[0] < 60_000 < 380_000 < bounds[-1] <= 400_000


def test_a_balancer_with_backends_is_not_drawn():
    functions = [{"name": "nat"}, {"name": "load_balancer", "config": {"backends": ["h1"]}}]
    network = with_servers(Network.parse(dict(waxman(5)) | {"functions": functions}), 1, 0)
    assert {d.chain[0].name for d in generate(network, Workload(count=30, chain=1))} == {"nat"}


@pytest.mark.parametrize(
    ("network", "fields", "message"),
    [
        (waxman(5), {"chain": 1}, "chain: the network has no servers"),
        (NETWORK, {"chain": 6}, "chain: must be at most 5"),
        (NETWORK, {"min_delay_ms": 5}, "max_delay_ms: must be at least"),
        (NETWORK, {"min_delay_ms": 5, "max_delay_ms": 4}, "max_delay_ms: must be at least"),
    ],
)
def test_an_impossible_workload_is_explained(network, fields, message):
    with pytest.raises(InputError, match=message):
        generate(network, Workload.parse({"count": 1, **fields}))
