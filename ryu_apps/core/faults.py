"""What each active request was promised and is not getting. Whoever sees a fault says so here."""

from collections import Counter
from collections.abc import Iterable, Mapping

from netmodel.decision import FaultCode, is_fault
from ryu_apps.core.history import History
from ryu_apps.core.records import Record


class Faults:
    """A request has at most one fault of each code. Its history says when each begins and ends."""

    def __init__(self, history: History, records: Mapping[str, Record]) -> None:
        self._history, self._records = history, records
        self._open: dict[str, dict[FaultCode, str]] = {}
        #: How many have begun since the controller started.
        self.begun: Counter[FaultCode] = Counter()

    def of(self, request_id: str) -> Mapping[FaultCode, str]:
        """The message of each fault that a request has."""
        return self._open.get(request_id, {})

    def having(self, code: FaultCode) -> list[str]:
        """The requests that have a fault."""
        return [request_id for request_id, faults in self._open.items() if code in faults]

    def set(self, record: Record, code: FaultCode, message: str | None) -> None:
        """Begin a fault, or put it in other words; or with None, end it."""
        had = code in self.of(record.id)
        if message is None:
            if had:
                self._end(record.id, record.name, code)
            return
        current = self._records.get(record.id)
        if not (current and current.installed and current.created_at == record.created_at):
            return
        self._open.setdefault(record.id, {})[code] = message
        if not had:
            self.begun[code] += 1
            self._history.add(record.id, "fault", _lead(record.name) + message, code)

    def end_all(self, request_id: str, name: str) -> None:
        """A request is no longer active."""
        for code in list(self.of(request_id)):
            self._end(request_id, name, code)

    def _end(self, request_id: str, name: str, code: FaultCode) -> None:
        del self._open[request_id][code]
        if not self._open[request_id]:
            del self._open[request_id]
        self._history.add(request_id, "fault_ended", f"{name} no longer has its {code} fault", code)

    def recall(self, records: Iterable[Record]) -> None:
        """Take up the faults that the stored history has begun and not ended."""
        for record in records:
            latest = {event.code: event for event in self._history.stories[record.id].events}
            for code, event in latest.items():
                if event.kind == "fault" and is_fault(code):
                    message = event.message.removeprefix(_lead(record.name))
                    self._open.setdefault(record.id, {})[code] = message
            if not record.installed:
                self.end_all(record.id, record.name)


def _lead(name: str) -> str:
    return f"{name} has a fault: "
