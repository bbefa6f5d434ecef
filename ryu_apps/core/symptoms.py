"""What the controller has seen to be wrong with the network, and cannot tell from the topology."""

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

#: Hosts can cause symptoms at will.
_MOST = 200
#: The kind of part that each code is noted under. A port stands for its switch.
_KINDS = {
    **dict.fromkeys(("misplaced_host", "owned_gateway", "refused_claim"), "host"),
    **dict.fromkeys(("in_band", "foreign_rule", "host_on_link", "shared_segment"), "switch"),
    "shadowing_rule": "switch",
    "lossy_link": "link",
    "stale_agent": "server",
}


class Finding(NamedTuple):
    """Something that is wrong. The message gives its cure."""

    code: str
    message: str
    #: The kind of part that is at fault, and its name or names.
    subject: tuple[str, ...] = ()


class Symptoms:
    """Each is kept under its code and its subject, until it is cleared or has not recurred."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, Hashable], tuple[Finding, float]] = {}
        self._now = 0.0

    def note(self, code: str, subject: Hashable, message: str, for_s: float = math.inf) -> None:
        """Record a symptom, or renew it."""
        if len(self._seen) < _MOST or for_s == math.inf or (code, subject) in self._seen:
            names = subject if isinstance(subject, tuple) else (subject,)
            names = names if _KINDS.get(code) == "link" else names[:1]
            part = (_KINDS[code], *map(str, names)) if code in _KINDS else ()
            self._seen[code, subject] = Finding(code, message, part), self._now + for_s

    def clear(self, code: str, subject: Hashable) -> None:
        """Forget a symptom, if it is there."""
        self._seen.pop((code, subject), None)

    def age(self, now: float) -> None:
        """Let time pass."""
        self._now = now
        self._seen = {key: seen for key, seen in self._seen.items() if seen[1] > now}

    def about(self, code: str, subject: Hashable) -> Finding | None:
        """One symptom."""
        return self._seen[code, subject][0] if (code, subject) in self._seen else None

    def __iter__(self) -> Iterator[Finding]:
        return iter(dict.fromkeys(finding for finding, _ in self._seen.values()))
