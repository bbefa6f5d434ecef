"""From a draft to a plan: needless migrations go, and each rejection gets its bottleneck."""

from math import inf

from algorithms.batch import Plan
from algorithms.deadline import OUT_OF_TIME
from algorithms.scaling.draft_plan import Draft, fresh_kbps, loads_kbps
from algorithms.scaling.insertion import instances_on
from algorithms.scaling.stages import Stages, Tariff
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.network import Server
from netmodel.units import to_mbps

#: Least delay, and of equally fast paths the one that launches least.
FASTEST = Tariff(lambda *_: 0.0, per_us=1.0)


def conclude(draft: Draft) -> Plan:
    """The plan that a draft amounts to. `draft` is used up."""
    draft = pruned(draft)
    reasons = {
        demand.id: _last_try(draft, demand) if draft.context.deadline.allows(tried) else OUT_OF_TIME
        for tried, demand in enumerate(draft.waiting)
    }
    outcomes: dict[str, Outcome] = {
        demand.id: reasons.get(demand.id) or draft.admitted[demand.id]
        for demand in draft.context.problem.demands
    }
    return Plan(outcomes, migrations=draft.migrations)


def pruned(draft: Draft) -> Draft:
    """A draft without the migrations that its requests can do without."""
    while True:
        unwanted = (m for m in reversed(draft.migrations) if draft.context.deadline.left())
        trials = filter(None, map(draft.without, unwanted))
        leaner = next((t for t in trials if len(t.admitted) == len(draft.admitted)), None)
        if leaner is None:
            return draft
        draft = leaner


def _last_try(draft: Draft, demand: Demand) -> Reason | None:
    """Admit a demand by its fastest path after all, or name what stands in its way."""
    context = draft.context
    if missing := context.graph.missing(end.switch for end in (demand.source, *demand.receivers)):
        return missing
    if not context.servers:
        return Reason("compute", "the chain needs a server, and none is open")
    detours = {
        s.name: context.delays.through(demand, (s.switch,)) for s in context.servers.values()
    }
    servers = [server for server in context.servers.values() if detours[server.name] < inf]
    if not servers:
        return Reason(
            "unreachable", f"no links lead from {demand.source.switch} through a server to the end"
        )
    stages = Stages(draft, demand, FASTEST)
    if reason := _lacking(draft, demand, stages, servers):
        return reason
    if not (paths := stages.paths(context.delays, servers, 1e18)):
        return _no_room(draft, servers, demand.mhz, "the servers cannot take the whole chain")
    reason = draft.admit(demand, instances_on(draft, demand, paths[0]))
    if not reason or reason.code != "delay":
        return reason
    names = dict.fromkeys(node.server.name for node in paths[0].nodes)
    message = f"through {', '.join(names)}, {reason.message}"
    nearest = min(detours, key=detours.__getitem__)
    if detours[nearest] < paths[0].estimate - 0.5:
        message += f"; {nearest} is nearer, and has {draft.ledger.free_mhz(nearest)} MHz free"
    return reason.reworded(message)


def _lacking(draft: Draft, demand: Demand, stages: Stages, servers: list[Server]) -> Reason | None:
    """Why some function of the chain can be neither shared nor launched."""
    for function, kbps in zip(demand.chain, loads_kbps(demand), strict=True):
        name, mbps = function.name, to_mbps(kbps)
        if kbps > fresh_kbps(function.max_mbps):
            limit = f"{name} is limited to {function.max_mbps:.10g} Mbit/s an instance"
            return Reason("compute", f"{limit}, and the request needs {mbps:.10g}")
        if not stages.nodes(function, kbps, servers):
            what = (
                f"no instance of {name} has {mbps:.10g} Mbit/s to spare, and none can be launched"
            )
            return _no_room(draft, servers, function.mhz, what)
    return None


def _no_room(draft: Draft, servers: list[Server], mhz: int, what: str) -> Reason:
    ledger = draft.ledger
    roomiest = max((server.name for server in servers), key=ledger.free_mhz)
    short = ledger.shortfall({ledger.slots["server", roomiest]: mhz})
    return short.reworded(f"{what}: {short.message}") if short else Reason("compute", what)
