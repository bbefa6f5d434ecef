"""Algorithm 4.1: one generalized assignment problem for each function, in the chains' order."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from algorithms.batch import Plan, Problem
from algorithms.blocks.feedback_arcs import order
from algorithms.blocks.gap import assign
from algorithms.scaling.context import Context
from algorithms.scaling.draft_plan import Draft, fresh_kbps, loads_kbps
from algorithms.scaling.final_plan import conclude, pruned
from algorithms.scaling.insertion import insert
from algorithms.scaling.least_delays import allowance_us
from algorithms.scaling.migration import relocated
from algorithms.scaling.stages import LAUNCHING, MIGRATING
from netmodel.demand import Demand
from netmodel.functions import Function
from netmodel.network import Server
from netmodel.placement import Instance


def launch_migrate(problem: Problem) -> Plan:
    """Share, launch or migrate, whichever the assignment finds most profitable."""
    return conclude(assigned(Context(problem), migrating=True))


def launch_only(problem: Problem) -> Plan:
    """Algorithm 4.1 without migrations, which the thesis calls ALG-V."""
    return conclude(assigned(Context(problem), migrating=False))


def function_order(problem: Problem) -> list[str]:
    """Procedure 4.1: the functions, in an order that few chains contradict."""
    chains = [[f.name for f in d.chain] for d in (*problem.demands, *problem.running.values())]
    arcs = Counter(arc for chain in chains for arc in pairwise(chain))
    return order((name for chain in chains for name in chain), arcs)


def assigned(context: Context, migrating: bool) -> Draft:
    """The draft that the assignments lead to."""
    assignment = _Assignment(Draft(context), migrating)
    for name in function_order(context.problem):
        assignment.serve(context.functions[name])
    draft = assignment.draft
    for demand in assignment.alive:
        chosen = assignment.chosen[demand.id]
        draft.admit(demand, (chosen[stage] for stage in sorted(chosen)))
    # What was set aside for the requests that fell out on the way is free again.
    draft = pruned(draft)
    return insert(draft, draft.waiting, MIGRATING if migrating else LAUNCHING)


class _Item(NamedTuple):
    demand: Demand
    stage: int
    kbps: int


class _Bin(NamedTuple):
    """An instance to share, one to bring to `server` from elsewhere, or None for a launch."""

    profit: float
    kbps: float
    server: Server
    instance: Instance | None


def _profit(cost: float) -> float:
    """Falls as cost rises, and stays below sharing's 1 whatever the unit of cost."""
    return 1 / (2 + cost)


class _Assignment:
    """The instances chosen so far. Migrations enter the draft at once, and requests at the end."""

    def __init__(self, draft: Draft, migrating: bool) -> None:
        self.draft, self._migrating = draft, migrating
        #: The demands that have found every function so far, and their instances by stage.
        self.alive = list(draft.context.problem.demands)
        self.chosen: dict[str, dict[int, Instance]] = {demand.id: {} for demand in self.alive}
        self._users: dict[Instance, list[_Item]] = {}

    def serve(self, function: Function) -> None:
        """Find an instance of a function for every demand that needs one, or drop the demand.

        Bins exclude each other, so those of a solution are opened one by one while they still can
        be, and the problem is solved again for the items that are left.
        """
        barred: set[tuple[Instance | None, str]] = set()
        while (items := self._items(function)) and self.draft.context.deadline.left():
            bins = [b for b in self._bins(function) if (b.instance, b.server.name) not in barred]
            total = sum(item.kbps for item in items)
            profits = [[b.profit * self._suits(item, b) for b in bins] for item in items]
            solution = assign(
                np.array([[item.kbps] for item in items]),
                np.array(profits, dtype=float),
                np.array([max(0, min(b.kbps, total)) for b in bins], dtype=np.int64),
            ).tolist()
            if max(solution) < 0:
                break
            for number, one in enumerate(bins):
                packed = [item for item, b in zip(items, solution, strict=True) if b == number]
                if packed and not self._open(function, one, packed):
                    barred.add((one.instance, one.server.name))
                    break
        unserved = {item.demand.id for item in items}
        self.alive = [demand for demand in self.alive if demand.id not in unserved]

    def _items(self, function: Function) -> list[_Item]:
        """For each demand, the first stage that still needs the function."""
        items = []
        for demand in self.alive:
            for stage, wanted in enumerate(demand.chain):
                if wanted.name == function.name and stage not in self.chosen[demand.id]:
                    items.append(_Item(demand, stage, loads_kbps(demand)[stage]))
                    break
        return items

    def _bins(self, function: Function) -> list[_Bin]:
        draft, servers = self.draft, self.draft.context.servers
        roomy = [name for name in servers if self._free_mhz(name) >= function.mhz]
        launch = _profit(function.setup_cost + function.slot_cost)
        bins = [_Bin(launch, fresh_kbps(function.max_mbps), servers[name], None) for name in roomy]
        for instance in dict.fromkeys([*draft.ledger.instances, *self._users]):
            if not instance.shared or instance.function != function.name:
                continue
            spare = self._spare_kbps(instance)
            if instance.server in servers:
                bins.append(_Bin(1.0, spare, servers[instance.server], instance))
            if self._migrating and instance in draft.ledger.instances:
                bins += [
                    _Bin(_profit(cost), spare, server, instance)
                    for cost, server in draft.destinations(instance)
                    if server.name in roomy and self._may_follow(instance, server)
                ]
        return sorted(bins, key=lambda b: -b.profit)

    def _spare_kbps(self, instance: Instance) -> float:
        return self.draft.spare_kbps(instance) - sum(i.kbps for i in self._users.get(instance, ()))

    def _free_mhz(self, server: str) -> int:
        ledger = self.draft.ledger
        launched = (i for i in self._users if i.server == server and i not in ledger.instances)
        return max(0, ledger.free_mhz(server) - sum(instance.mhz for instance in launched))

    def _suits(self, item: _Item, one: _Bin) -> bool:
        repeated = one.instance in self.chosen[item.demand.id].values()
        return not repeated and self._in_time(item, one.server)

    def _in_time(self, item: _Item, server: Server) -> bool:
        """Whether a demand can still meet its bound with this stage on a server."""
        stops = {stage: i.switch for stage, i in self.chosen[item.demand.id].items()}
        stops[item.stage] = server.switch
        delay_us = self.draft.context.delays.through(item.demand, [stops[s] for s in sorted(stops)])
        return delay_us <= allowance_us(item.demand)

    def _may_follow(self, instance: Instance, server: Server) -> bool:
        return all(self._in_time(item, server) for item in self._users.get(instance, ()))

    def _open(self, function: Function, one: _Bin, items: list[_Item]) -> bool:
        """Give items their bin, unless the bins opened before it have ruled it out."""
        ledger, (_, _, server, instance) = self.draft.ledger, one
        staying = instance is not None and instance.server == server.name
        if not staying and self._free_mhz(server.name) < function.mhz:
            return False
        if instance is None:
            instance = ledger.new_instance(function, server, shared=True)
        elif not staying:
            if instance not in ledger.instances or not self._may_follow(instance, server):
                return False
            if not (moved := self.draft.moved(instance, server)):
                return False
            self.draft, items = moved, self._users.pop(instance, []) + items
            instance = relocated(instance, server)
        for item in items:
            if self._spare_kbps(instance) >= item.kbps:
                self.chosen[item.demand.id][item.stage] = instance
                self._users.setdefault(instance, []).append(item)
        return True
