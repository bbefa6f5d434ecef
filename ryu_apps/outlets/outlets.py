"""The outlets that the flags ask for, at work on one core."""

import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from netmodel.tenants import Tenant
from ryu_apps.config import Operation
from ryu_apps.core.core import Core
from ryu_apps.framework import in_thread
from ryu_apps.observe.events import event_view
from ryu_apps.outlets.lines import Lines
from ryu_apps.outlets.record import Recorder

if TYPE_CHECKING:
    from ryu_apps.outlets.webhook import Webhook

_LAST_WORDS_S = 2


class Outlets:
    """Create it before the core takes up the store, so that they hear what that brings."""

    def __init__(self, core: Core, operation: Operation) -> None:
        self._loop, self._settings = core.loop, core.view.settings
        self.recorder: Recorder | None = None
        self._webhook: Webhook | None = None
        #: How much each outlet has had to drop.
        self.dropped: dict[str, Callable[[], int]] = {}
        if operation.record:
            lines = Lines(operation.record, core.loop, in_thread, time.time)
            self.recorder = Recorder(core, lines, operation.hold_down_s)
            self.dropped["record"] = lambda: lines.lost
        if operation.webhook:
            from ryu_apps.outlets import webhook  # its HTTP library is slow to import

            hook = self._webhook = webhook.Webhook(operation.webhook, core.loop, in_thread)
            core.history.listeners.append(lambda event: hook.add(event_view(core, event, None)))
            self.dropped["webhook"] = lambda: hook.dropped

    def note_setup(self, tenants: Iterable[Tenant]) -> None:
        """The controller has started, or has been reloaded."""
        if self.recorder:
            self.recorder.note_setup(self._settings, tenants)

    async def finish(self) -> None:
        """Send what is left, before the controller stops."""
        outlets = self.recorder, self._webhook
        ends = [self._loop.spawn(outlet.finish()) for outlet in outlets if outlet]
        await self._loop.until(lambda: all(end.done for end in ends), _LAST_WORDS_S)
