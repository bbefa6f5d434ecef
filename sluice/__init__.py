"""Sluice from Python: the simulator, the pieces of a policy, and the REST client.

Names load on first use, so that the command line starts without the compiled engine.
"""

import importlib
from typing import TYPE_CHECKING, Any

from sluice.version import VERSION

if TYPE_CHECKING:
    from algorithms.batch import Migration, Plan, Problem
    from algorithms.ledger import Ledger
    from algorithms.own.building import (
        book_chain,
        book_migration,
        book_move,
        book_replicas,
        book_route,
    )
    from algorithms.own.chain_chooser import ChainChooser
    from algorithms.routing.bound import fluid_bound, upper_bound
    from algorithms.routing.chooser import Chooser
    from algorithms.routing.policy import Policy
    from algorithms.routing.router import Candidate, Router
    from algorithms.settings import Settings
    from netmodel.decision import Reason
    from netmodel.demand import Demand
    from netmodel.errors import InputError, SluiceError
    from netmodel.network import Network
    from netmodel.placement import Instance, Placement
    from netmodel.request import Request
    from netmodel.workloads import Workload, generate
    from sluice.client import ApiError, Client
    from sluice.networks import load_network
    from sluice.simulator import Simulation, load_requests, simulate

__version__ = VERSION
__all__ = [
    "ApiError", "Candidate", "ChainChooser", "Chooser", "Client", "Demand", "InputError",
    "Instance", "Ledger", "Migration", "Network", "Placement", "Plan", "Policy", "Problem",
    "Reason", "Request", "Router", "Settings", "Simulation", "SluiceError", "Workload",
    "book_chain", "book_migration", "book_move", "book_replicas", "book_route", "fluid_bound",
    "generate", "load_network", "load_requests", "simulate", "upper_bound",
]  # fmt: skip

_HOMES = {
    "algorithms.batch": ["Migration", "Plan", "Problem"],
    "algorithms.ledger": ["Ledger"],
    "algorithms.own.building": [
        "book_chain",
        "book_migration",
        "book_move",
        "book_replicas",
        "book_route",
    ],
    "algorithms.own.chain_chooser": ["ChainChooser"],
    "algorithms.routing.bound": ["fluid_bound", "upper_bound"],
    "algorithms.routing.chooser": ["Chooser"],
    "algorithms.routing.policy": ["Policy"],
    "algorithms.routing.router": ["Candidate", "Router"],
    "algorithms.settings": ["Settings"],
    "netmodel.decision": ["Reason"],
    "netmodel.demand": ["Demand"],
    "netmodel.errors": ["InputError", "SluiceError"],
    "netmodel.network": ["Network"],
    "netmodel.placement": ["Instance", "Placement"],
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
