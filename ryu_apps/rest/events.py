"""The operations that read the history."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from netmodel.api import EventPage
from netmodel.errors import quote
from netmodel.tenants import Tenant, name_of
from ryu_apps.core.core import Core
from ryu_apps.core.history import NETWORK, Event
from ryu_apps.core.loop import first
from ryu_apps.core.records import visible
from ryu_apps.framework import HubLoop
from ryu_apps.observe.events import event_view
from ryu_apps.rest import replies
from ryu_apps.rest.http import Call, HttpError, Query, Response, Route, listed, reply

_STORE_S = 0.5
_HOST = f"{NETWORK}host "


class EventQuery(Query):
    """Which events. With neither `after` nor `before`, they are the latest."""

    after: int | None = Field(None, ge=0, description="The first events past this number.")
    before: int | None = Field(None, ge=0, description="The last events short of this number.")
    limit: int = Field(1000, ge=1, le=10_000, description="The most to list.")
    wait_s: float = Field(0, ge=0, le=60, description="If there are none, wait so long for one.")
    search: Annotated[list[str], BeforeValidator(listed)] = Field(
        [],
        max_length=8,
        description="Text that the message must contain. If repeated, any will do.",
    )


class Events:
    """A tenant gets those of its own requests and hosts, and those of the network."""

    def __init__(self, loop: HubLoop, core: Core) -> None:
        self._wait, self._core, self._history = loop.wait, core, core.history

    def routes(self) -> list[Route]:
        """Its part of the routing table."""
        one = "/v1/requests/{id}/events"
        return [
            Route("GET", "/v1/events", self.events, EventQuery, None, replies.EVENTS, tenants=True),
            Route("GET", one, self.request_events, EventQuery, None, replies.STORY, tenants=True),
        ]

    def events(self, call: Call) -> Response:
        """List what has happened to requests and to the network. Follow it with `wait_s`."""
        return reply(self._wait(self._page(None, call.query, call.tenant), bulk=True))

    def request_events(self, call: Call) -> Response:
        """List what has happened to one request, with the bytes that it has carried."""
        core, name = self._core, call.path["id"]
        request_id = core.ids.find(name, call.tenant_name) or ""
        story = self._history.stories.get(request_id)
        if story is None or not visible(story, call.tenant_name):
            raise HttpError(404, f"there is no request {quote(name)}")
        page = self._wait(self._page(request_id, call.query, call.tenant))
        if record := core.view.records.get(request_id):
            self._wait(core.usage.read([record.circuit.serial]))
        traffic = {"carried_bytes": story.carried_bytes, "dropped_bytes": story.dropped_bytes}
        return reply({**page, **traffic})

    async def _page(
        self, subject: str | None, query: EventQuery, tenant: Tenant | None
    ) -> EventPage:
        history, name = self._history, name_of(tenant)
        hosts = self._core.topology.hosts_of(tenant) if tenant else None

        def wanted(event: Event) -> bool:
            if query.search and not any(text in event.message for text in query.search):
                return False
            if event.subject.startswith(_HOST):
                return hosts is None or event.subject.removeprefix(_HOST) in hosts
            return event.subject[0] == NETWORK or visible(history.stories[event.subject], name)

        loop, after = self._core.loop, query.after
        deadline = loop.sleep(query.wait_s)
        while True:
            events, more = history.page(subject, wanted, after, query.before, query.limit)
            if events or deadline.done or not query.wait_s or query.before is not None:
                break
            after = max(after or 0, history.last_number)
            await first(history.grown, deadline)
        views = [event_view(self._core, event, name) for event in events]
        # What has been read should outlast a crash, but a slow store must not hide it.
        await first(loop.spawn(self._core.journal.save_history()), loop.sleep(_STORE_S))
        return {
            "events": views,
            "more": more,
            "last": events[-1].number if events else query.after or 0,
        }
