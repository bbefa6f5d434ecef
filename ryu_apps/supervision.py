"""What the controller's process hears from its terminal, and tells its service manager."""

import logging
import os
import signal
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress

from netmodel.api import ReloadView
from netmodel.errors import SluiceError
from ryu_apps.core.loop import Loop

log = logging.getLogger(__name__)

_STATUS_S = 0.25


class Signals:
    """SIGINT and SIGTERM stop it. SIGHUP reloads it, unless its terminal has really closed."""

    def __init__(self) -> None:
        self._stopping = self._hung_up = self._reload_wanted = False
        under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        self._needs_terminal = not under_nohup and _has_terminal()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: self.stop())
        signal.signal(signal.SIGHUP, self._hang_up)

    def _hang_up(self, *_: object) -> None:
        self._hung_up = self._reload_wanted = True

    def stop(self) -> None:
        """Act as if SIGTERM had come."""
        self._stopping = True

    @property
    def stopping(self) -> bool:
        """Whether it is to stop. A terminal may go only after its signal, as under sudo."""
        return self._stopping or (self._hung_up and self._needs_terminal and not _has_terminal())

    def take_reload(self) -> bool:
        """Whether a reload has been asked for since the last call."""
        wanted, self._reload_wanted = self._reload_wanted, False
        return wanted


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NOCTTY))
    except OSError:
        return False
    return True


class ServiceManager:
    """Speaks systemd's notify protocol, if the process was started that way."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        self._told: tuple[bool, str] | None = None

    @property
    def listens(self) -> bool:
        """Whether there is one."""
        return bool(self._address)

    def tell(self, started: bool, status: str) -> None:
        """Say whether the start is over, and how things stand, if either is news."""
        if (started, status) != self._told:
            self._told = started, status
            ready = "READY=1\n" if started else ""
            self._send(f"{ready}STATUS={' '.join(status.split())}")

    def reloading(self) -> None:
        """Say that a reload has begun. The next `tell` ends it."""
        self._told = None
        self._send("RELOADING=1")

    def _send(self, message: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out:
                out.sendto(message.encode(errors="replace"), self._address)


class Supervision:
    """Reloads when a signal asks for that, and tells the service manager how things stand."""

    def __init__(self, loop: Loop, reload: Callable[[], Awaitable[ReloadView]]) -> None:
        self._loop, self._reload = loop, reload
        self.signals, self._manager = Signals(), ServiceManager()
        self._reloading = False
        #: Why the last reload by a signal failed, unless some reload has succeeded since.
        self._failure: str | None = None

    def keep_telling(self, started: Callable[[], bool], status: Callable[[], str]) -> None:
        """Tell the service manager from now on, if there is one."""

        async def tell() -> None:
            if self._reloading:
                return
            words = status()
            if self._failure:
                words += f"; the last reload changed nothing: {self._failure}"
            self._manager.tell(started(), words)

        if self._manager.listens:
            self._loop.every(_STATUS_S, tell)

    def reload_if_asked(self) -> None:
        """Begin a reload if a signal has come. One that comes during a reload waits for its end."""
        if not self._reloading and self.signals.take_reload():
            self._reloading = True
            self._loop.spawn(self._reload_and_log())

    def note_reloaded(self) -> None:
        """A reload has succeeded, whoever asked for it."""
        self._failure = None

    async def _reload_and_log(self) -> None:
        self._manager.reloading()
        try:
            view = await self._reload()
            log.warning("reloaded: %s", "; ".join(view["changes"]) or "nothing differs")
        except SluiceError as error:
            self._failure = str(error)
            log.warning("not reloaded, so nothing has changed: %s", error)
        except Exception as error:
            self._loop.report(error)
        self._reloading = False
