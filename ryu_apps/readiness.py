"""Whether the controller takes calls, and if not, why."""

from collections.abc import Callable

from algorithms.settings import Settings
from netmodel.api import BacklogView, HealthView
from ryu_apps import framework
from ryu_apps.core.installer import Installer
from ryu_apps.observe import health
from ryu_apps.planners import Planners
from ryu_apps.rest.http import HttpError
from ryu_apps.rest.upkeep import RELOAD_PATH
from ryu_apps.store.role import Role

_ON_ANY_CONTROLLER = "/", "/healthz", RELOAD_PATH


class Readiness:
    """`waiting_for` gives, in words, anything else that must come before it is ready."""

    def __init__(
        self,
        installer: Installer,
        role: Role,
        settings: Settings,
        waiting_for: Callable[[], str | None],
    ) -> None:
        self._installer, self._topology = installer, installer.topology
        self._role, self._settings, self._waiting_for = role, settings, waiting_for
        #: A standby has none.
        self.planners: Planners | None = None

    def check_call(self, method: str, path: str) -> None:
        """Only the leader knows the requests, so others send every caller on to it."""
        if path in _ON_ANY_CONTROLLER or path.startswith("/static/"):
            return
        if why := self._role.why_not_leading:
            raise HttpError(503, why, {"leader": self._role.leader})

    def status(self) -> str:
        """The first thing that keeps it from being ready, or "ok"."""
        if why := self._role.why_not_leading:
            return why
        if what := self._waiting_for():
            return f"waiting for {what}"
        if self._topology.settling:
            return "waiting for the stored switches to reconnect"
        for switch, why in self._installer.refusing.items():
            return f"{switch} refuses this controller: {why}"
        return health.no_progress(self._stuck()) or "ok"

    def _stuck(self) -> list[BacklogView]:
        return health.stuck(self.planners) if self.planners else []

    def health(self, tenant: str | None = None) -> HealthView:
        """The status, with counts of what is up, and of the requests that a caller may see."""
        topology, role, status = self._topology, self._role, self.status()
        records = self.planners.core.view.records.values() if self.planners else ()
        return {
            "ready": status == "ok",
            "status": status,
            "role": "standby" if role.standby or role.deposed else "leader",
            "leader": role.leader,
            "framework": framework.NAME,
            "policy": self._settings.name_of("policy"),
            "switches": sum(switch.up for switch in topology.switches.values()),
            "links": sum(map(topology.link_is_up, topology.links())),
            "hosts": sum(map(topology.host_is_up, topology.wiring.hosts)),
            "servers": sum(map(topology.server_is_up, topology.declared.servers)),
            "requests": sum(r.tenant == tenant for r in records) if tenant else len(records),
            "stuck": self._stuck(),
            "refusing": [{"switch": s, "reason": r} for s, r in self._installer.refusing.items()],
        }
