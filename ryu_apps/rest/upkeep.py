"""The operations that keep a controller going for a long time."""

from collections.abc import Callable, Coroutine
from typing import Any

from ryu_apps.framework import HubLoop, off_hub
from ryu_apps.rest import replies
from ryu_apps.rest.http import Call, Response, Route
from ryu_apps.store.sqlite import dump


class Upkeep:
    """Only the read-write token may call these."""

    def __init__(
        self, loop: HubLoop, copy_store: Callable[[], Coroutine[Any, Any, dict[str, bytes]]]
    ) -> None:
        self._wait, self._copy_store = loop.wait, copy_store

    def routes(self) -> list[Route]:
        """Its part of the routing table."""
        return [Route("GET", "/v1/backup", self.backup, replies=replies.BACKUP, readers=False)]

    def backup(self, call: Call) -> Response:
        """Copy the store as it is between two commits. It needs the read-write token."""
        headers = {"Content-Disposition": "attachment; filename=store.db"}
        data = off_hub(dump, self._wait(self._copy_store()))
        return Response(data, content_type=replies.SQLITE, headers=headers)
