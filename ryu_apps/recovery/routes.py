"""Finds a request in force a placement, as near to the one that it has as it can."""

from dataclasses import replace

from algorithms.availability import longest_stay
from algorithms.books import Books
from algorithms.replicas.reliability import Target
from algorithms.routing.router import Router
from algorithms.routing.timing import with_risk
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Placement, Route
from netmodel.window import TICK_S
from ryu_apps.core.protocols import Health
from ryu_apps.core.records import Record
from ryu_apps.recovery.needs import Assessment, links_shared

#: Room that is promised to others sooner than this is not worth moving into.
LEAST_STAY_S = 1.0
_NO_WAY_ROUND = Reason("unreachable", "no route with room avoids the links that lose packets")
_NO_INSTANCES = Reason("compute", "it has no instances")


class Routes(Assessment):
    """Searches a ledger on which the request holds no links. It books nothing."""

    def longest(self, ledger: Books, record: Record, working: bool) -> tuple[Demand, Outcome]:
        """A placement for all of its window, or else for as long as reservations leave it one.

        A placement that is `working` is never traded for one that ends sooner, or has no backup.
        """
        demand = self._view.remaining(record)
        outcome = self._find(ledger, record, demand, working)
        if demand.transfer:
            return self._as_much_as_fits(ledger, record, demand, outcome, working)
        if isinstance(outcome, Placement) or not ledger.books_ahead:
            return demand, outcome
        beyond = self._view.now + LEAST_STAY_S
        if working and record.placement:
            beyond = record.demand.window.end - TICK_S * self._short(demand, record.placement)

        def fits(shorter: Demand) -> bool:
            return isinstance(self._find(ledger, record, shorter, working), Placement)

        cut = longest_stay(demand, beyond, fits) if beyond < demand.window.end else None
        return (cut, self._find(ledger, record, cut, working)) if cut else (demand, outcome)

    def _as_much_as_fits(
        self, ledger: Books, record: Record, demand: Demand, outcome: Outcome, working: bool
    ) -> tuple[Demand, Outcome]:
        """A transfer that has to move, and cannot have all that it needs, takes what there is."""
        if outcome is record.placement:
            return record.demand, outcome
        if isinstance(outcome, Reason) and not working:
            least = replace(demand.unprotected(), together=True)
            outcome = self._view.router(least, ledger).place_in_part(least)
        if isinstance(outcome, Placement):
            return with_risk(demand, outcome.route), outcome
        return demand, outcome

    def _find(self, ledger: Books, record: Record, demand: Demand, working: bool) -> Outcome:
        """It shares links with those that it is to stay apart from only to keep from stopping."""
        outcome = self._find_with(self._view.router(demand, ledger), record, demand, working)
        if isinstance(outcome, Reason) and not working and ledger.partners(demand):
            router = self._view.router(replace(demand, together=True), ledger)
            return self._find_with(router, record, demand, working)
        return outcome

    def _find_with(self, router: Router, record: Record, demand: Demand, working: bool) -> Outcome:
        if demand.chain and record.scheduled:
            return self._through_planned(router, record, demand)
        if demand.chain:
            return self._through_running(router, record, demand)
        held = record.installed
        if working and held and not self._drained(demand, held.route):
            return self._better(router, record, demand, held)
        outcome = _with_some_backup(router, demand)
        if isinstance(outcome, Reason) and demand.protect:
            return router.place(demand.unprotected())
        return outcome

    def _better(self, router: Router, record: Record, demand: Demand, held: Placement) -> Outcome:
        """For traffic that flows. It keeps its links, unless they are what is amiss."""
        room = router.ledger
        bare = demand.protect and not all(leg.backup or not leg.links for leg in held.route.legs)
        if bare or not self._damage.sound(held.route):
            return _with_some_backup(router, demand)
        if not _serves(held.route, demand) or links_shared(self._view, demand, held.route):
            return router.place(demand)
        if self._damage.lossy(held.route):
            outcome = router.place(demand)
            if isinstance(outcome, Reason) or self._loses_less(outcome.route, held.route):
                return outcome
            return _NO_WAY_ROUND
        whole = not self._short(replace(demand, invited=()), held)
        if demand.transfer:
            fits = not record.cut_at
        else:
            fits = not isinstance(room.quote(held, record.id), Reason)
        if whole and fits:
            return held  # only its time was short, or it goes without a receiver
        if not demand.may_share or record.cut_at:
            return router.place(demand)
        # Only the kind of its entries is amiss.
        if not room.supports(held.route):
            return Reason("switch", "a switch on its path is not connected")
        found = router.assemble(demand, (), [leg.links for leg in held.route.legs])
        return found if isinstance(found, Reason) else found.placement

    def _loses_less(self, route: Route, held: Route) -> bool:
        return len(self._damage.lossy(route)) < len(self._damage.lossy(held))

    def _through_planned(self, router: Router, record: Record, demand: Demand) -> Outcome:
        instances = record.placement.route.instances if record.placement else ()
        servers = {server.name for server in router.ledger.open_servers()}
        if instances and all(instance.server in servers for instance in instances):
            return router.place(demand, instances)
        return _NO_INSTANCES

    def _through_running(self, router: Router, record: Record, demand: Demand) -> Outcome:
        """Each replica that can still be reached and has room, the primary first."""
        held = record.placement.routes if record.placement else record.spare
        lost = (i for r in held for i in r.instances if self._view.health(i) == Health.LOST)
        reasons = [Reason("compute", f"server {instance.server} is down") for instance in lost]
        routes: tuple[Route, ...] = ()
        for route in self._worth_keeping(held):
            choices, obstacle = self._choices(router, record, demand, route)
            if obstacle:
                reasons.insert(0, obstacle)
            for choice in choices:
                quote = router.ledger.quote(Placement((*routes, choice)), record.id)
                if not isinstance(quote, Reason):
                    routes += (choice,)
                    break
                reasons.append(quote)
        if not routes:
            return reasons[0] if reasons else _NO_INSTANCES
        if not demand.replicated:
            return Placement(routes)
        servers = self._view.network.replica_servers(routes)
        return Placement(routes, Target.of(demand).achieved(servers))

    def _choices(
        self, router: Router, record: Record, demand: Demand, route: Route
    ) -> tuple[list[Route], Reason | None]:
        """The ways through one route's instances, the best first; and why there is no new one."""
        if not demand.targets:
            return [route], None
        works = self._damage.carries(route) and not self._damage.late(demand, route)
        works = works and _serves(route, demand)
        sound = works and self._sound(demand, route) and record.id not in self.shed
        if sound and not record.cut_at:
            return [route], None
        old = [route] if works else []
        found = router.place(demand, route.instances)
        if isinstance(found, Reason):
            return old, found
        if works and self._damage.lossy(route) and self._damage.sound(route):
            forced = record.id in self.shed or self._drained(demand, route)
            sound = not (forced or self._loses_less(found.route, route))
        return [*old, found.route] if sound else [found.route, *old], None


def _with_some_backup(router: Router, demand: Demand) -> Outcome:
    """A backup that shares a switch is better than none."""
    outcome = router.place(demand)
    if isinstance(outcome, Reason) and demand.protect_switches:
        return router.place(replace(demand, protect_switches=False))
    return outcome


def _serves(route: Route, demand: Demand) -> bool:
    """Whether a route leads to just the demand's receivers."""
    return set(route.hosts()) == {demand.source, *demand.receivers}
