"""Generated requests for shared instances and for replicas."""

from dataclasses import replace

import pytest

from netmodel.errors import InputError
from netmodel.generators import barabasi_albert, with_servers
from netmodel.workloads import Workload, generate

NETWORK = with_servers(barabasi_albert(20), 4, 0)


def test_sharing_changes_nothing_else():
    dedicated = generate(NETWORK, Workload(count=50, chain=3))
    shared = generate(NETWORK, Workload(count=50, chain=3, sharing="shared"))
    assert shared == [replace(demand, shared=True) for demand in dedicated]
    assert shared != dedicated


def test_replicas_have_a_function_and_a_payment_but_no_traffic():
    demands = generate(NETWORK, Workload(count=200, min_replicas=2, max_replicas=4))
    assert {demand.replicas for demand in demands} == {2, 3, 4}
    assert {(len(d.chain), d.targets, d.kbps) for d in demands} == {(1, (), 0)}
    assert len({demand.payment for demand in demands}) > 50


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"min_replicas": 2}, "max_replicas"),
        ({"min_replicas": 3, "max_replicas": 2}, "max_replicas"),
        ({"sharing": "shared", "chain": 1, "max_replicas": 2}, "max_replicas"),
        ({"sharing": "shared"}, "sharing"),
    ],
)
def test_contradictions_name_the_field(fields, named):
    with pytest.raises(InputError, match=named):
        Workload.parse(fields)
