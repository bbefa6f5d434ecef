"""Room for a request, made by moving a few others to routes that have room."""

from collections.abc import Callable
from typing import NamedTuple

from algorithms.ledger import Charge, Ledger
from algorithms.moving import elsewhere, length, nearest_fits, overbooked, relief
from algorithms.routing.policy import Policy
from algorithms.routing.router import Candidate
from netmodel.demand import Demand
from netmodel.placement import Placement

#: The demand of a request that is at rest, by its id.
AtRest = Callable[[str], Demand | None]

#: For one placement: the most requests that may move, and the most that are tried.
MOST_MOVED, _MOST_TRIED = 4, 12
#: The most links that a move may add to a request.
_MOST_LONGER = 2


class Aside(NamedTuple):
    """A placement that fits once some requests have `moved`, in order."""

    placement: Placement
    moved: dict[str, Placement]


def is_simple(demand: Demand) -> bool:
    """Whether a request is of a kind that may move others aside, and be moved."""
    return not (demand.chain or demand.strict or demand.transfer or demand.invited)


def move_aside(ledger: Ledger, policy: Policy, demand: Demand, at_rest: AtRest) -> Aside | None:
    """A way to fit a demand in that is worth it to the policy, if one is found. Books nothing."""
    room = ledger.room_for(demand)

    def declined(candidate: Candidate) -> bool:
        return not demand.priority and bool(policy.decline(policy.router(room), demand, candidate))

    for placement in nearest_fits(ledger, demand, lambda router: router.place(demand)):
        charge = ledger.takes(placement)
        if declined(Candidate(placement, charge)):
            continue
        if not (moved := _clear(ledger, policy, demand, placement, at_rest)):
            continue
        for request_id, new in moved.items():
            _add(charge, ledger.takes(new), 1)
            _add(charge, ledger.takes(ledger.booking(request_id) or new), -1)
        if not declined(Candidate(placement, charge)):
            return Aside(placement, moved)
    return None


def _clear(
    ledger: Ledger, policy: Policy, demand: Demand, placement: Placement, at_rest: AtRest
) -> dict[str, Placement] | None:
    """The moves after which a placement fits, or None if none are found."""
    trial, wanted = ledger.copy(), ledger.takes(placement)
    trial.book(demand, placement, force=True)

    def excess() -> Charge:
        return overbooked(trial.room(demand.window), wanted)

    moved, over = dict[str, Placement](), excess()
    for rival in _in_the_way(ledger, demand, over, at_rest)[:_MOST_TRIED]:
        held = trial.booking(rival.id)
        if not held or over.keys().isdisjoint(trial.packed(held)):
            continue
        new = _rerouted(trial, policy, rival)
        if new and length(new) <= length(held) + _MOST_LONGER:
            trial.book(rival, new, force=True)
            moved[rival.id], over = new, excess()
        if not over or len(moved) == MOST_MOVED:
            break
    return None if over or trial.queue_excess(demand, demand.window) else moved


def _rerouted(trial: Ledger, policy: Policy, demand: Demand) -> Placement | None:
    return elsewhere(trial, demand, lambda room, _: policy.router(room).place(demand))


def _in_the_way(ledger: Ledger, demand: Demand, over: Charge, at_rest: AtRest) -> list[Demand]:
    """The requests on overbooked slots: those that would help most first, then the smallest."""
    ranked = []
    for request_id, held in (*ledger.placements.items(), *ledger.reserved.items()):
        taken = ledger.packed(held).unpacked()
        if over.keys().isdisjoint(taken) or not (rival := at_rest(request_id)):
            continue
        if (
            is_simple(rival)
            and rival.priority <= demand.priority
            and rival.window.overlaps(demand.window)
        ):
            ranked.append((-relief(taken, over), rival.kbps, rival.id, rival))
    return [rival for *_, rival in sorted(ranked)]


def _add(charge: Charge, more: Charge, sign: int) -> None:
    for slot, amount in more.items():
        charge[slot] = charge.get(slot, 0) + sign * amount
