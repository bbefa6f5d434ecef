"""Keeps each standby's state close to its primary's."""

import logging
from collections.abc import Sequence

from netmodel.functions import LoadBalancer, Nat
from netmodel.network import Server
from netmodel.placement import Placement, Route
from ryu_apps.admission.changeover import Move
from ryu_apps.admission.deployer import Deployer
from ryu_apps.admission.records import Record
from ryu_apps.framework import Lock, spawn

log = logging.getLogger(__name__)

SYNC_INTERVAL_S = 0.5
_COPIES_AT_ONCE = 8


def state_moves(record: Record, placement: Placement) -> list[Move]:
    """From each of the primary's instances that has state, to its twin in each standby."""
    assert record.demand
    return [
        (placement.route.instances[i], standby.instances[i])
        for standby in placement.routes[1:]
        for i, function in enumerate(record.demand.chain)
        if isinstance(function.behaviour, Nat | LoadBalancer)
    ]


def replica_servers(deployer: Deployer, routes: Sequence[Route]) -> list[Server]:
    """The server of each replica."""
    names = {route.instances[0].server for route in routes}
    return [server for server in deployer.topology.declared.servers if server.name in names]


def chains(deployer: Deployer) -> list[Record]:
    """The requests in force that hold instances."""
    records = map(deployer.registry.admitted.get, deployer.engine.running)
    return [record for record in records if record and record.placement]


class Standbys:
    """Copies run side by side, so that a slow agent holds up only its own."""

    def __init__(self, deployer: Deployer) -> None:
        self._deployer = deployer
        self._under_way: set[Move] = set()
        self._failing: set[Move] = set()
        self._turns = Lock(_COPIES_AT_ONCE)

    def sync(self) -> None:
        """Begin a copy to each standby that is not still waiting for its last."""
        records = chains(self._deployer)
        moves = {move for r in records if r.placement for move in state_moves(r, r.placement)}
        self._failing &= moves
        for move in moves - self._under_way:
            self._under_way.add(move)
            spawn(self._copy, move)

    def _copy(self, move: Move) -> None:
        fleet = self._deployer.fleet
        try:
            with self._turns:
                failure = fleet.copy_state(*move) if all(map(fleet.pid, move)) else None
        finally:
            self._under_way.remove(move)
        if failure is None:
            self._failing.discard(move)
        elif move not in self._failing and all(map(fleet.pid, move)):
            self._failing.add(move)
            log.warning("%s", failure)
