"""What `/healthz` and the metrics say of work that is stuck."""

from netmodel.api import BacklogView
from ryu_apps.admission.clock import PATIENCE_S
from ryu_apps.planners import Planners

#: Work that has waited this long for one thing is stuck.
_STUCK_S = 5.0
#: The waits that keep the controller from being ready, in words.
_NOT_READY = {
    "store": "the store has not answered",
    "repairs": "repairs are due, and none has been made",
    "clock": "requests are due to start or end, and none has",
}


def waits(planners: Planners) -> dict[str, list[float]]:
    """For each thing that work can wait for, the seconds that each piece has waited so far."""
    core = planners.core
    since: dict[str, list[float]] = {"store": [], "instances": [], "switches": []}
    for change in core.changes.values():
        since.get(change.step, []).append(change.since)
    if core.journal.committing_since is not None and not since["store"]:
        since["store"].append(core.journal.committing_since)
    since["solver"] = core.solving_since
    since["repairs"] = planners.repairs.overdue_since()
    since["clock"] = planners.clock.overdue_since()
    return {what: [core.loop.now - began for began in times] for what, times in since.items()}


def stuck(planners: Planners) -> list[BacklogView]:
    """The waits that have gone on too long. Some are allowed a time of their own first."""
    solver_s = planners.core.view.settings.time_limit_s
    allowed_s = {"solver": solver_s, "repairs": PATIENCE_S, "clock": PATIENCE_S}
    views: list[BacklogView] = []
    for what, waited in waits(planners).items():
        limit_s = _STUCK_S + allowed_s.get(what, 0)
        if long := [seconds for seconds in waited if seconds > limit_s]:
            views.append({"waiting_for": what, "count": len(long), "seconds": round(max(long), 1)})
    return views


def no_progress(backlogs: list[BacklogView]) -> str | None:
    """Says what keeps the controller from getting its work done, if anything does."""
    for backlog in backlogs:
        if words := _NOT_READY.get(backlog["waiting_for"]):
            return f"{words} for {backlog['seconds']:.0f} s"
    return None
