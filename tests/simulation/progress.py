"""Once faults have stopped, all that can be served is, and no work goes on that cannot help."""

import networkx as nx

from algorithms.engine import place_quickly
from algorithms.ledger import Ledger
from netmodel.decision import Reason
from netmodel.placement import Placement, link_between
from ryu_apps.observe import health


def check_progress(world):
    core, planners = world.core, world.process.planners
    assert not health.stuck(planners), health.stuck(planners)
    assert planners.repairs.finished and planners.clock.idle, "work goes on"
    records, closed = core.view.records, core.ledger.closed
    for record in records.values():
        demand = core.view.remaining(record)
        own = {host.switch for host in demand.hosts}
        plain = len(demand.targets) == 1 and not (demand.chain or demand.reverse_kbps)
        plain &= not (demand.invited or demand.strict or core.ledger.counts_bursts(demand.burst_ms))
        plain &= not (demand.transfer or demand.path or core.ledger.partners(demand))
        if record.placement and demand.invited and not demand.chain:
            whole = demand.serving(demand.invited)
            if not {host.switch for host in whole.hosts} & closed:
                found = place_quickly(core.ledger.room_for(whole), whole, world.settings)
                fits = not (isinstance(found, Reason) or demand.strict)
                assert not fits, f"{record.id} goes without a receiver, though it would fit"
        if record.placement is None and not own & closed:
            if plain:
                rivals = [r for r in records.values() if r.demand.priority >= demand.priority]
                assert not _has_path(world, rivals, demand), f"{record.id} waits, but would fit"
            else:
                found = place_quickly(
                    core.ledger.room_for(demand), demand.unprotected(), world.settings
                )
                assert isinstance(found, Reason), f"{record.id} waits, though it would fit"
        elif plain and record.placement and (record.placement.parts() - own) & closed:
            # It must fit beside its old route, to move without loss.
            free = _has_path(world, records.values(), demand)
            assert not free, f"{record.id} stays on a drained part, though it could leave"
        elif record.placement and not record.placement.parts() & closed:
            assert not record.reason, f"{record.id} is at risk in a sound network"


def _has_path(world, others, demand):
    """By networkx, with every other request taken to need its room all the time."""
    ledger, barred = Ledger(world.network), world.core.ledger.closed | demand.avoid
    for other in others:
        if other.holding and other.window.overlaps(demand.window):
            route, held = other.holding.route, other.holding
            if route.phases:
                held = Placement((route.at_rate(max(phase.kbps for phase in route.phases)),))
            for resource, amount in held.footprint.items():
                if resource in ledger.slots:
                    ledger.residual[ledger.slots[resource]] -= amount
            for entry in other.holding.shared:
                ledger.residual[ledger.slots["table", entry.switch]] -= 1

    def free(*resource):
        return ledger.residual[ledger.slots[resource]]

    ends, graph = (demand.source.switch, demand.targets[0].switch), nx.DiGraph()
    usable = {s for s in world.switches if free("table", s) > 0 and (s in ends or s not in barred)}
    graph.add_nodes_from(usable)
    for a, b in world.wiring.ports:
        if (
            {a, b} <= usable
            and link_between(a, b) not in barred
            and free("link", a, b) >= demand.kbps
        ):
            graph.add_edge(a, b, ms=world.core.topology.delay_us[a, b] / 1000)
    if not (set(ends) <= usable and nx.has_path(graph, *ends)):
        return False
    bound_us = demand.max_delay_us or float("inf")
    return nx.shortest_path_length(graph, *ends, weight="ms") * 1000 <= bound_us
