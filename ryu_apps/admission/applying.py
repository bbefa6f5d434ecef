"""Makes the requests in force match a file of them, as one change."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from netmodel.amendment import Amendment
from netmodel.api import RequestFile
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.errors import FieldProblem, InputError
from netmodel.labels import APPLIED
from netmodel.request import Request
from netmodel.tenants import Tenant, name_of
from netmodel.window import Window
from ryu_apps.admission.amend import Amend, Refusal
from ryu_apps.admission.atomic import Atomic
from ryu_apps.admission.drafts import draft, timed
from ryu_apps.admission.intake import Intake
from ryu_apps.admission.new_terms import ending_at, restated
from ryu_apps.core.core import Core
from ryu_apps.core.gate import Gate
from ryu_apps.core.proposal import RELEASE, propose
from ryu_apps.core.records import Record, Rejected
from ryu_apps.core.verify import asks_for_more
from ryu_apps.core.view import View

_NOT_ALL_FITS = Reason("conflict", "not all of it fits")


@dataclass
class Applied:
    """How a file differs from what is in force. Requests go by their names in it."""

    added: list[Request] = field(default_factory=list)
    #: Each as it was, and as the file has it.
    changed: list[tuple[Request, Request]] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)
    unchanged: int = 0
    #: Those whose windows have ended.
    over: list[str] = field(default_factory=list)
    #: Those of an earlier apply that the file no longer has, and that are not pruned.
    left: list[str] = field(default_factory=list)
    #: Why nothing has changed, and the requests that are the cause.
    failure: Reason | None = None
    refused: dict[str, Reason] = field(default_factory=dict)


class Apply:
    """One call. A request whose new terms no amendment can give is replaced under its id."""

    def __init__(self, core: Core, gate: Gate, intake: Intake, tenant: Tenant | None) -> None:
        self._core, self._gate, self._intake, self._tenant = core, gate, intake, tenant
        self._applied = Applied()
        self._leaving: list[str] = []
        #: The requests that are new or differ, and their demands, by id.
        self._wanted: dict[str, tuple[Request, Demand]] = {}

    async def run(self, file: RequestFile) -> Applied:
        """Bad input raises `InputError`, located by the request's index."""
        differing = await self._compare(file)
        places, applied = list(differing), self._applied
        if not (differing or self._leaving):
            return applied
        try:
            async with self._intake.demands(list(differing.values()), self._tenant) as demands:
                pairs = zip(differing.values(), demands, strict=True)
                self._wanted = {demand.id: (request, demand) for request, demand in pairs}
                atomic = Atomic(self._gate, self._draft)
                decided, applied.failure = await atomic.carry_out(self._prelude)
        except InputError as error:
            raise type(error)(*(_in_the_file(p, places) for p in error.problems)) from None
        for record, *_ in decided.answers if applied.failure else ():
            if record.reason:
                applied.refused[record.name], applied.failure = record.reason, _NOT_ALL_FITS
        return applied

    async def _compare(self, file: RequestFile) -> dict[int, Request]:
        """Gives the requests that are new or differ, by their places in the file."""
        core, applied, tenant = self._core, self._applied, name_of(self._tenant)
        differing, listed = {}, set()
        async for i, given in core.loop.paced(enumerate(file.requests)):
            request = _labelled(given, file.name, i)
            assert request.id
            old = core.named(request.id, tenant)
            if old and old.tenant != tenant:
                raise InputError.at((i, "id"), f"{request.id} is a request of tenant {old.tenant}")
            if old:
                listed.add(old.id)
            if old and old.request == request:
                applied.unchanged += 1
            elif self._is_over(request):
                applied.over.append(request.id)
                if old:
                    self._leave(old)
            elif old:
                differing[i] = request
                applied.changed.append((old.request, request))
            else:
                differing[i] = request
                applied.added.append(request)
        async for old in core.loop.paced(list(core.view.records.values())):
            ours = old.tenant == tenant and old.request.labels.get(APPLIED) == file.name
            if ours and old.id not in listed and file.prune:
                self._leave(old)
            elif ours and old.id not in listed:
                applied.left.append(old.name)
        return differing

    def _is_over(self, request: Request) -> bool:
        try:
            self._intake.check_window(request)
        except InputError:
            return True
        return False

    def _leave(self, old: Record) -> None:
        self._leaving.append(old.id)
        self._applied.removed.append(old.name)

    def _draft(self, view: View, demand: Demand) -> Record | Rejected:
        """One that is replaced keeps its end, unless the file gives it other times."""
        request, steady = self._wanted[demand.id][0], self._core.loop.steady()
        old = self._core.view.records.get(demand.id)
        if not (old and request.duration_s and _times(old.request) == _times(request)):
            return draft(view, request, timed(view, request, demand), steady)
        return draft(view, request, demand.during(old.window), steady)

    async def _prelude(self, gate: Gate) -> list[list[Demand]] | Reason:
        """Frees room first. Those that are replaced are then admitted ahead of the new ones."""
        for request_id in (*self._leaving, *self._wanted):
            await self._core.idle(request_id)
        replaced, fresh = list[Demand](), list[Demand]()
        #: Whether each that is amended asks for more.
        grows: dict[str, bool] = {}
        async for request, demand in gate.loop.paced(self._wanted.values()):
            old = gate.view.records.get(demand.id)
            if old and _is_amendable(old, request, gate.view.now):
                new = self._restated(gate, old, request)
                grows[old.id] = isinstance(new, Record) and asks_for_more(old, new)
            else:
                (replaced if old else fresh).append(demand)
        async for request_id in gate.loop.paced([*self._leaving, *(d.id for d in replaced)]):
            await gate.idle(request_id)
            if old := gate.view.records.get(request_id):
                await gate.carry_out(propose(RELEASE, old, old.released()))
        waiting, refused = sorted(grows, key=grows.__getitem__), dict[str, Reason]()
        while waiting:
            refused = {r: why for r in waiting if (why := await self._amend(gate, r))}
            if len(refused) == len(waiting):
                break
            waiting = list(refused)  # those that have changed may have left room for them
        self._applied.refused = {self._wanted[r][0].id or r: why for r, why in refused.items()}
        return _NOT_ALL_FITS if refused else [replaced, fresh]

    async def _amend(self, gate: Gate, request_id: str) -> Reason | None:
        await gate.loop.pace()
        await gate.idle(request_id)
        if (old := gate.view.records.get(request_id)) is None:
            return Reason("conflict", "it was released meanwhile")
        if isinstance(new := self._restated(gate, old, self._wanted[request_id][0]), Reason):
            return new
        outcome = await Amend(gate, old).to(new)
        return outcome.reason if isinstance(outcome, Refusal) else None

    def _restated(self, gate: Gate, old: Record, request: Request) -> Record | Reason:
        changes = differences(old.request, request)
        new = restated(gate, self._intake, old, request, changes, self._wanted)
        if isinstance(new, Record) and "duration_s" in changes and request.start_at is not None:
            # An amendment's duration counts from now, and a file's from its start.
            end = Window.of(gate.view.now, request.start_at, request.duration_s).end
            return replace(ending_at(new, end), deadline=None)
        return new


def differences(old: Request, new: Request) -> list[str]:
    """The fields in which two requests differ."""
    return [name for name in Request.model_fields if getattr(old, name) != getattr(new, name)]


def _is_amendable(old: Record, request: Request, now: float) -> bool:
    changes, was = set(differences(old.request, request)) - {"id"}, old.request
    if not changes <= Amendment.model_fields.keys():
        return False
    if (was.multicast, was.megabytes is None) != (request.multicast, request.megabytes is None):
        return False
    if "destinations" in changes and not request.multicast:
        return False
    return "start_at" not in changes or (old.scheduled and (request.start_at or 0) > now)


def _times(request: Request) -> tuple[float | None, float | None]:
    return request.start_at, request.duration_s


def _labelled(request: Request, name: str, place: int) -> Request:
    fields = request.model_dump(mode="json", exclude_defaults=True)
    try:
        return Request.parse(fields | {"labels": {**request.labels, APPLIED: name}})
    except InputError as error:
        raise error.within(place) from None


def _in_the_file(problem: FieldProblem, places: Sequence[int]) -> FieldProblem:
    where = problem.location
    if where and isinstance(where[0], int):
        return FieldProblem((places[where[0]], *where[1:]), problem.message)
    return problem
