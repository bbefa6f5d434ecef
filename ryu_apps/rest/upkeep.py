"""The operations that keep a controller going for a long time. Only operators may call them."""

from collections.abc import Callable, Coroutine, Mapping
from typing import Any, NamedTuple

from pydantic import Field

from netmodel.api import ReloadView
from ryu_apps.framework import HubLoop, off_hub
from ryu_apps.rest import replies
from ryu_apps.rest.http import Call, Query, Response, Route, reply
from ryu_apps.store.sqlite import dump

RELOAD_PATH = "/v1/reload"


class Upkeep(NamedTuple):
    """What the API needs of the controller as a whole."""

    reload: Callable[[bool], Coroutine[Any, Any, ReloadView]]
    #: Gives all that the store holds.
    copy_store: Callable[[], Coroutine[Any, Any, dict[str, bytes]]]
    #: How much each outlet has had to drop.
    dropped: Mapping[str, Callable[[], int]]


class ReloadQuery(Query):
    """How to take a reload."""

    dry_run: bool = Field(False, description="Say what would happen, but change nothing.")


def reload_route(loop: HubLoop, work: Callable[[bool], Coroutine[Any, Any, ReloadView]]) -> Route:
    """A standby serves it too, so that a revoked token ends there as well."""

    def reload(call: Call) -> Response:
        """Read the network file, tenants, tokens and certificates again. A bad one gets 422."""
        view = loop.wait(work(call.query.dry_run))
        return reply({**view, "dry_run": True} if call.query.dry_run else view)

    return Route("POST", RELOAD_PATH, reload, ReloadQuery, replies=replies.RELOAD)


def backup_route(loop: HubLoop, upkeep: Upkeep) -> Route:
    """Only the leader has the store."""

    def backup(call: Call) -> Response:
        """Copy the store as it is between two commits. It needs the read-write token."""
        headers = {"Content-Disposition": "attachment; filename=store.db"}
        data = off_hub(dump, loop.wait(upkeep.copy_store()))
        return Response(data, content_type=replies.SQLITE, headers=headers)

    return Route("GET", "/v1/backup", backup, replies=replies.BACKUP, readers=False)
