"""Makes the calls of a record again, on the core on paper, and compares the decisions."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from algorithms.engine import Engine
from algorithms.settings import BUILT_IN, Settings
from netmodel.api import RequestFile
from netmodel.errors import InputError
from netmodel.fields import is_host_address
from netmodel.files.text import collecting_notices, notice
from netmodel.network import Network
from netmodel.tenants import Tenant
from netmodel.window import ALWAYS, TICK_S, Window
from ryu_apps.core.history import Event
from ryu_apps.paper.edges import unlogged
from ryu_apps.paper.recorded_calls import RecordedCalls
from ryu_apps.paper.recorded_network import RecordedNetwork
from sluice.records.files import Line, read_record
from sluice.records.lines import (
    Amend,
    Apply,
    Call,
    Hosts,
    NetworkEvent,
    Outages,
    Place,
    Release,
    RequestEvent,
    Setup,
    Submit,
)
from sluice.records.verdicts import DECIDING, Key, Verdict, Verdicts
from sluice.simulator import Simulation
from sluice.simulator.span import Span
from sluice.simulator.uncalled import settings_in_use, uncalled

#: Events of the network that are no further apart than this are one failure.
_TOGETHER_S = 0.01
#: A call that is this much older than the line before it is out of order.
_DISORDER_S = 60
_HIGHEST_PRIORITY = 7
_UPS = "link_up", "switch_up", "host_up", "server_up"
_DOWNS = "link_down", "switch_down", "host_down", "server_down"
_DRAINS = "drained", "reopened"


@dataclass(frozen=True, kw_only=True)
class Replay(Simulation):
    """A simulation of recorded calls. Each request in a call, and each change, is one decision."""

    decided: int
    #: The decisions that are a yes in one and a no in the other, or a no for another reason.
    differing: int
    #: The decisions that are a yes in both, over other links.
    other_routes: int


def replay(network: Network, path: Path, settings: Settings | None = None) -> Replay:
    """Decide a record's calls at their times. The file is read twice, so it cannot be a pipe."""
    settings, started = settings or Settings(), time.process_time()
    with collecting_notices() as notices, unlogged():
        survey = _Survey(read_record(path))
        if differences := _differences(settings, survey.setups):
            notice(f"The policy flags differ from the record's: {', '.join(differences)}.")
        player = _Player(network, settings, survey)
        for line in read_record(path):
            player.play(line)
        player.finish()
    paper, verdicts = player.paper, player.verdicts
    start = survey.start or 0
    end = max(survey.end, start + TICK_S)
    in_use = settings_in_use(paper.demands, player.jointly) | {"move_policy"}
    return Replay(
        settings=settings,
        demands=paper.demands,
        outcomes=[paper.outcomes[demand.id] for demand in paper.demands],
        ledger=player.engine.ledger,
        peak=paper.peak,
        seconds=time.process_time() - started,
        bounds=[(plan.bound, bool(plan.proven)) for plan in paper.plans if plan.bound is not None],
        preempted=paper.preempted,
        earlier=paper.earlier,
        sent=dict(paper.sent),
        decided=verdicts.decided,
        differing=verdicts.differing,
        other_routes=verdicts.other_routes,
        span=Span(False, ALWAYS, Window(start, end), end, start),
        carriage=paper.carriage,
        notices=[*notices, *uncalled(settings, in_use).values()],
    )


def _differences(settings: Settings, setups: Iterable[Setup]) -> list[str]:
    found: dict[str, None] = {}
    for setup in setups:
        for name in Settings.model_fields:
            ours, theirs = (
                _spell(s.name_of(name) if name in BUILT_IN else getattr(s, name))
                for s in (settings, setup.settings)
            )
            if ours != theirs:
                found[f"--{name.replace('_', '-')} is {ours} and was {theirs}"] = None
    return list(found)


def _spell(value: object) -> str:
    if value is None:
        return "not given"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


class _Survey:
    """What must be known before the first call. A rotated file has it after its first lines."""

    def __init__(self, lines: Iterable[Line]) -> None:
        self.setups: list[Setup] = []
        #: Where each host was first found.
        self.hosts: dict[str, Place] = {}
        #: The parts that were out of use when the file began.
        self.outages: list[NetworkEvent] = []
        self.start: float | None = None
        self.end = 0.0
        #: Whether any request may borrow.
        self.sending = False
        for line in lines:
            if self.start is None:
                self.start = line.time
            self.end = max(self.end, line.time)
            if line.kind == "setup":
                self.setups.append(line.read(Setup))
            elif line.kind == "hosts":
                for name, place in line.read(Hosts).hosts.items():
                    self.hosts.setdefault(name, place)
            elif line.kind == "outages":
                events = line.read(Outages).events
                self.outages += (event for event in events if event.time < self.start)
            elif line.kind == "asked" and not self.sending:
                self.sending = b'"peak_mbps"' in line.text or b'"megabytes"' in line.text


class _Player:
    def __init__(self, network: Network, settings: Settings, survey: _Survey) -> None:
        # A lab puts a host on each switch of a network that declares none.
        network = network if survey.hosts else network.with_hosts()
        self.engine, self._network = Engine(network, settings), RecordedNetwork(network)
        start, hold_down_s = survey.start or 0, survey.setups[0].hold_down_s if survey.setups else 0
        self.paper = RecordedCalls(self.engine, self._network, start, survey.sending, hold_down_s)
        self.verdicts = Verdicts()
        #: Whether any batch has been decided jointly.
        self.jointly = False
        self.paper.history.listeners.append(self._hear)
        self._tenants: dict[str, Tenant] = {}
        #: Who had each of the record's ids last.
        self._owners: dict[str, Key] = {}
        #: The releases that were asked for before any of them had been carried out.
        self._leaving: list[str] = []
        self._unknown = self._failed = 0
        self._first_failure = ""
        self._place({name: p for name, p in survey.hosts.items() if is_host_address(name)})
        if survey.setups:
            self._set_up(survey.setups[0])
        for event in survey.outages:
            self._change_network(event)

    def play(self, line: Line) -> None:
        call = line.read(Call) if line.kind == "asked" else None
        if not (call and call.call == "release"):
            self._release()
        if call and call.call in _CALLS:
            self._ask(line, call)
        elif line.kind in DECIDING:
            self._compare(line.kind, line.read(RequestEvent))
        elif line.kind in (*_UPS, *_DOWNS, *_DRAINS):
            self._pass_time(line.time, _TOGETHER_S)
            self._change_network(line.read(NetworkEvent))
        elif line.kind == "hosts":
            self._pass_time(line.time, _TOGETHER_S)
            self._place(line.read(Hosts).hosts)
        elif line.kind == "setup":
            self._pass_time(line.time)
            self._set_up(line.read(Setup))

    def finish(self) -> None:
        self._release()
        self.paper.pass_time(self.paper.now)
        for _ in self.paper.finish():
            pass
        self.verdicts.close()
        if self._unknown:
            notice(
                f"The record lacks the admission of requests that {self._unknown:,} of its calls"
                " change or release. Those take no room here."
            )
        if self._failed:
            notice(
                f"{self._failed:,} of the calls cannot be made here, and are left out."
                f" The first is at {self._first_failure}"
            )

    def _pass_time(self, until: float, least_s: float = 0) -> None:
        if until > self.paper.now + least_s:
            self.paper.pass_time(until)

    # The network and the tenants

    def _set_up(self, setup: Setup) -> None:
        self._tenants = {tenant.name: tenant for tenant in setup.tenants}
        self.paper.set_tenants(setup.tenants)

    def _tenant(self, name: str | None) -> Tenant | None:
        if name and name not in self._tenants:
            notice("The record lacks the limits of some tenants, so those have none here.")
            self._tenants[name] = Tenant(name=name, token_file="-", max_priority=_HIGHEST_PRIORITY)
            self.paper.set_tenants(self._tenants.values())
        return self._tenants[name] if name else None

    def _place(self, hosts: dict[str, Place]) -> None:
        """A host that only this network declares stays where it says."""
        network = self._network
        for name, place in hosts.items():
            learned = is_host_address(name) and network.host_name(name) == name
            if learned or name in network.declared_hosts:
                network.place_host(name, place.switch, place.port, place.vlan)

    def _change_network(self, event: NetworkEvent) -> None:
        if event.subject is None:
            return
        kind, names = event.subject.kind, event.subject.names
        if event.kind not in _DRAINS:
            self._network.set_up(kind, names, event.kind in _UPS, event.silent)
        elif part := self._network.part(kind, names):
            self.paper.set_drained(part, event.kind == "drained")

    # Calls

    def _ask(self, line: Line, call: Call) -> None:
        if line.time < self.paper.now - _DISORDER_S:
            notice("The record's time goes back, so some calls are made later than they were.")
        if not self._leaving:
            self._pass_time(line.time)
        try:
            _CALLS[call.call](self, line, self._tenant(call.tenant))
        except InputError as error:
            self._failed += 1
            self._first_failure = self._first_failure or f"{line.place}: {error}"

    def submit(self, line: Line, tenant: Tenant | None) -> None:
        call, requests = line.read(Submit), []
        for request_id, request in zip(call.ids, call.requests, strict=True):
            requests.append(
                request if request.id else request.model_copy(update={"id": request_id})
            )
            self.verdicts.expect((call.tenant, request.id or request_id))
        self.jointly |= call.jointly or call.atomic
        self.paper.submit(requests, tenant, call.jointly, call.atomic)

    def apply(self, line: Line, tenant: Tenant | None) -> None:
        call = line.read(Apply)
        file = RequestFile.parse(
            {"name": call.name, "requests": call.requests, "prune": call.prune}
        )
        for request in file.requests:
            self.verdicts.expect((call.tenant, request.id or ""))
        with suppress(InputError):  # it is recorded before it is checked
            self.paper.apply(file, tenant)

    def amend(self, line: Line, tenant: Tenant | None) -> None:
        call = line.read(Amend)
        if key := self._owner(call.request):
            self.verdicts.expect(key)
            if request_id := self.paper.id_of(key[1], key[0]):
                with suppress(InputError):  # it is recorded before it is checked
                    self.paper.amend(request_id, call.changes, tenant)

    def release(self, line: Line, tenant: Tenant | None) -> None:
        key = self._owner(line.read(Release).request)
        if key and (request_id := self.paper.id_of(key[1], key[0])):
            self._leaving.append(request_id)

    def optimize(self, line: Line, tenant: Tenant | None) -> None:
        self.paper.optimize()

    def _release(self) -> None:
        if self._leaving:
            self.paper.release(self._leaving)
            self._leaving = []

    def _owner(self, request_id: str) -> Key | None:
        key = self._owners.get(request_id)
        if key is None:
            self._unknown += 1
        return key

    # Decisions

    def _compare(self, kind: str, event: RequestEvent) -> None:
        key = event.tenant, event.name or event.request
        self.verdicts.note_recorded(key, Verdict.of(kind, event.code, event.links))
        if kind != "rejected" and self.verdicts.has_asked_for(key):
            self._owners[event.request] = key

    def _hear(self, event: Event) -> None:
        if event.kind in DECIDING:
            story = self.paper.history.stories[event.subject]
            verdict = Verdict.of(event.kind, event.code, self.paper.links_of(event.subject))
            self.verdicts.note_replayed((story.tenant, story.name or event.subject), verdict)


_CALLS: dict[str, Callable[[_Player, Line, Tenant | None], None]] = {
    "submit": _Player.submit,
    "apply": _Player.apply,
    "amend": _Player.amend,
    "release": _Player.release,
    "optimize": _Player.optimize,
}
