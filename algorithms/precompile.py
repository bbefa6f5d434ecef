"""Compile every kernel into numba's cache: `python -m algorithms.precompile`.

It runs the policies themselves, since a kernel is compiled for the very types that they pass.
"""

from typing import get_args

from algorithms.batch import Problem
from algorithms.engine import BATCH_POLICIES, Engine, warm_up
from algorithms.joint import route_jointly
from algorithms.ledger import Ledger
from algorithms.routing.bound import upper_bound
from algorithms.settings import Settings, Tree
from netmodel.functions import Function
from netmodel.generators import waxman, with_functions, with_servers
from netmodel.workloads import Workload, generate

#: For each family, more than the servers can take, so that no policy gets by with a shortcut.
_OVERLOADS = {
    "chain_policy": Workload(count=40, chain=1),
    "scaling_policy": Workload(count=40, chain=1, sharing="shared"),
    "replica_policy": Workload(count=40, chain=1, min_replicas=2, max_replicas=2),
}


def precompile() -> None:
    """Reach every kernel, with every policy, tree method and bound."""
    for tree in get_args(Tree):
        warm_up(Settings(tree=tree))
    network = with_functions(
        with_servers(waxman(8), count=3, seed=0, mhz=(400, 500)),
        [Function(name="f", mhz=100, max_mbps=60)],
    )
    upper_bound(network, generate(network, Workload(count=40, multicast=0.5)), Settings(), 0.1)
    crowd = generate(network, Workload(count=40, min_mbps=2000, max_mbps=5000))
    route_jointly(Problem(Ledger(network), crowd, Settings(), {}))
    for setting, workload in _OVERLOADS.items():
        demands = generate(network, workload)
        for policy in BATCH_POLICIES[setting]:
            if policy != "optimal":  # which leaves its work to HiGHS
                Engine(network, Settings.parse({setting: policy})).admit_together(demands)


if __name__ == "__main__":
    precompile()
