"""The controller's side of an agent's `Fence`."""

import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from netmodel.agents import AgentStatus, StaleTicket
from netmodel.errors import SluiceError

T = TypeVar("T")

#: Each late poll of an earlier controller can cost an order one refusal.
_RETRIES = 3


class Tickets:
    """Keeps the ticket that each agent gave last.

    `poll` gets a server's status, by way of `ask`. `check_lead` raises `SluiceError` while another
    controller may be leading.
    """

    def __init__(
        self, poll: Callable[[str], Awaitable[object]], check_lead: Callable[[], None]
    ) -> None:
        self._poll, self._check_lead = poll, check_lead
        self._run = secrets.token_hex(8)
        self._by_server: dict[str, int] = {}

    async def ask(
        self, server: str, call: Callable[[str | None], Awaitable[AgentStatus]]
    ) -> AgentStatus:
        """Get a status, with a call that takes the name of this run."""
        status = await call(self._name())
        if "ticket" in status:
            self._by_server[server] = status["ticket"]
        return status

    def _name(self) -> str | None:
        """A controller that may have lost the lead gives none, to spare the leader's ticket."""
        try:
            self._check_lead()
        except SluiceError:
            return None
        return self._run

    async def order(self, server: str, call: Callable[[int | None], Awaitable[T]]) -> T:
        """Give an order, with a call that takes the ticket. A stale ticket is replaced."""
        for _ in range(_RETRIES):
            with suppress(StaleTicket):
                return await call(self._ticket(server))
            await self._poll(server)
        return await call(self._ticket(server))

    def _ticket(self, server: str) -> int | None:
        self._check_lead()
        return self._by_server.get(server)
