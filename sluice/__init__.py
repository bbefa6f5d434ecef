"""Sluice from Python: the simulator, the pieces of a policy, and the REST client.

Names load on first use, so that the command line starts without the compiled engine.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from algorithms.ledger import Ledger
    from algorithms.routing.bound import upper_bound
    from algorithms.routing.chooser import Chooser
    from algorithms.routing.policy import Policy
    from algorithms.routing.router import Candidate, Router
    from algorithms.settings import Settings
    from netmodel.demand import Demand
    from netmodel.errors import InputError, SluiceError
    from netmodel.network import Network
    from netmodel.request import Request
    from netmodel.workloads import Workload, generate
    from sluice.client import ApiError, Client
    from sluice.networks import load_network
    from sluice.simulator import Simulation, load_requests, simulate

__all__ = [
    "ApiError", "Candidate", "Chooser", "Client", "Demand", "InputError", "Ledger", "Network",
    "Policy", "Request", "Router", "Settings", "Simulation", "SluiceError", "Workload", "generate",
    "load_network", "load_requests", "simulate", "upper_bound",
]  # fmt: skip

_HOMES = {
    "algorithms.ledger": ["Ledger"],
    "algorithms.routing.bound": ["upper_bound"],
    "algorithms.routing.chooser": ["Chooser"],
    "algorithms.routing.policy": ["Policy"],
    "algorithms.routing.router": ["Candidate", "Router"],
    "algorithms.settings": ["Settings"],
    "netmodel.demand": ["Demand"],
    "netmodel.errors": ["InputError", "SluiceError"],
    "netmodel.network": ["Network"],
    "netmodel.request": ["Request"],
    "netmodel.workloads": ["Workload", "generate"],
    "sluice.client": ["ApiError", "Client"],
    "sluice.networks": ["load_network"],
    "sluice.simulator": ["Simulation", "load_requests", "simulate"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'sluice' has no attribute {name!r}")
