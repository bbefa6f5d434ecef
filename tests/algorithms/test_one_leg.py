import random
from collections import Counter

import pytest

from algorithms.engine import Engine
from algorithms.settings import Settings
from netmodel.decision import Reason
from tests.oracles.networks import random_demand, random_network


@pytest.mark.parametrize("duplex", ["full", "shared"])
@pytest.mark.parametrize("per_mbps", [False, True])
def test_the_shortcut_for_one_leg_equals_the_general_router(duplex, per_mbps):
    seen = Counter()
    for seed in range(10):
        rng = random.Random(seed)
        network = random_network(rng, 10, duplex, tcam=(1, 12), host_mbps=40 if seed % 2 else None)
        engine = Engine(network, Settings(policy="exponential"))
        for i in range(80):
            demand = random_demand(rng, network, f"r{i}")
            router = engine.policy.router(engine.ledger)._replace(per_mbps=per_mbps)
            quick = router._one_leg(demand)
            if {target.switch for target in demand.targets} == {demand.source.switch}:
                assert quick is None
                continue
            general = router._attempt(demand, 0.0)
            assert quick == general
            if not isinstance(quick, Reason):  # prices are summed in this order
                assert list(quick.charge) == list(general.charge)
            seen[quick.code if isinstance(quick, Reason) else len(demand.targets) > 1] += 1
            engine.admit(demand)
    assert seen.keys() == {True, False, "bandwidth", "tcam"}
