"""The route that gives an instance's output."""

from netmodel.api import LogsView
from netmodel.errors import quote
from ryu_apps.core.core import Core
from ryu_apps.core.fleet import Fleet
from ryu_apps.core.records import visible
from ryu_apps.framework import HubLoop
from ryu_apps.rest import replies
from ryu_apps.rest.http import Call, HttpError, Response, Route, reply


class Logs:
    """A tenant reads only the instances that are dedicated to a request of its own."""

    def __init__(self, loop: HubLoop, core: Core, fleet: Fleet) -> None:
        self._wait, self._core, self._fleet = loop.wait, core, fleet

    def routes(self) -> list[Route]:
        """Its part of the routing table."""
        path = "/v1/instances/{name}/logs"
        return [Route("GET", path, self.logs, replies=replies.LOGS, tenants=True)]

    def logs(self, call: Call) -> Response:
        """Read the end of an instance's output from its server, across its restarts in place."""
        name, tenant = call.path["name"], call.tenant_name
        place = self._fleet.find(name) if tenant is None else self._find_own(name, tenant)
        if place is None:
            raise HttpError(404, f"there is no instance {quote(name)}")
        text = self._wait(self._fleet.read_log(*place))
        view: LogsView = {"id": name, "server": place[0], "lines": text.splitlines()}
        return reply(view)

    def _find_own(self, name: str, tenant: str) -> tuple[str, int] | None:
        for instance, users in self._core.ledger.instances.items():
            if instance.name != name:
                continue
            for record in filter(None, map(self._core.view.records.get, users)):
                # One that has yet to start may have the number of an instance from another store.
                holding = record.holding
                if visible(record, tenant) and holding and instance in holding.loads:
                    if instance.shared:
                        raise HttpError(403, f"{name} is shared, so its output is for operators")
                    return instance.server, instance.number
        return None
