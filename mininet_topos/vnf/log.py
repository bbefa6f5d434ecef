"""What an instance has written, and why it last ended. It outlasts restarts in place."""

import time

from netmodel.agents import MOST_LOG_BYTES, Ending

_LONGEST_LINE = 200


class Log:
    """Keeps only the end, so that a talkative function fills neither memory nor a disk."""

    def __init__(self, number: int, function: str) -> None:
        self.number, self.function = number, function
        self.ending: Ending | None = None
        self._data = b""

    @property
    def text(self) -> str:
        """All that is kept."""
        return self._data.decode(errors="replace")

    def write(self, data: bytes) -> None:
        """Add output."""
        self._data = (self._data + data)[-MOST_LOG_BYTES:]

    def note(self, words: str) -> None:
        """Add a line of the agent's own."""
        if self._data and not self._data.endswith(b"\n"):
            self.write(b"\n")
        now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        self.write(f"[sluice {now}] {words}\n".encode())

    def end(self, why: str, output: str) -> None:
        """The instance has died, or has failed to start. `output` is the last that it said."""
        self.note(why)
        last_line = output.strip().rpartition("\n")[2][:_LONGEST_LINE]
        self.ending = Ending(number=self.number, function=self.function, why=why, output=last_line)
