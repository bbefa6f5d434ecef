"""What has happened to each request, and to each part of the network."""

from bisect import bisect_left, bisect_right
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

from netmodel.api import EventKind
from netmodel.decision import Code, FaultCode
from ryu_apps.core.channel import Counters
from ryu_apps.core.loop import Future
from ryu_apps.core.shelves import Shelves

#: A subject keeps its latest events, up to this number.
MOST_EVENTS = 50
#: So many ended requests of each tenant, and of the operators, keep their stories. There are
#: fewer if their events take more bytes than this. The oldest go first.
MOST_ENDED, MOST_ENDED_BYTES = 10_000, 10_000_000
#: What an event takes, apart from its message.
_EVENT_BYTES = 150
_LONGEST_MESSAGE = 500
#: Event numbers skip this many at a restart: clients may have read events that were never stored.
_RESTART_GAP = 100_000
#: The subject of a part of the network begins with this, as no request's id can.
NETWORK = "/"

_number = attrgetter("number")


class Event(NamedTuple):
    """One thing that happened to a `subject`. Numbers rise with time."""

    number: int
    time: float
    kind: EventKind
    message: str
    code: Code | FaultCode | None
    subject: str


@dataclass(slots=True)
class Story:
    """The event log of one request or network part. A request's also has its byte counts."""

    name: str | None = None
    tenant: str | None = None
    events: list[Event] = field(default_factory=list)
    carried_bytes: int = 0
    dropped_bytes: int = 0
    #: What its sender has sent, less headers.
    payload_bytes: int = 0
    #: The last reading of each of its meters, by switch and id.
    meters: dict[tuple[str, int], Counters] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """About how many bytes it takes, in memory or in the store."""
        return sum(_EVENT_BYTES + len(event.message.encode()) for event in self.events)


class History:
    """Stories by subject, and all their events in order. The journal stores what is `unsaved`."""

    def __init__(self, time: Callable[[], float]) -> None:
        self._time = time
        self.stories: dict[str, Story] = {}
        self.unsaved: OrderedDict[str, None] = OrderedDict()
        self.last_number = 0
        #: Done at the next event.
        self.grown: Future[None] = Future()
        #: Told of each event as it is added.
        self.listeners: list[Callable[[Event], object]] = []
        self._ended = Shelves(MOST_ENDED, MOST_ENDED_BYTES)
        #: All events in order. Dropped ones are purged once they make up over half of the list.
        self._feed: list[Event] = []
        self._dropped = 0

    def restore(self, stories: dict[str, Story], in_force: Iterable[str]) -> None:
        """Begin with stored stories."""
        self.stories = stories
        self._feed = sorted((e for story in stories.values() for e in story.events), key=_number)
        self.last_number = self._feed[-1].number + _RESTART_GAP if self._feed else 0
        ended = {subject for subject in stories if subject[0] != NETWORK}.difference(in_force)
        for subject in sorted(ended, key=lambda s: stories[s].events[-1].number):
            self._ended.inherit(subject, stories[subject].tenant, stories[subject].size)

    def story(self, subject: str, name: str | None = None, tenant: str | None = None) -> Story:
        """A subject's story. If an id has passed to another tenant, it begins again."""
        if (story := self.stories.get(subject)) and (story.name, story.tenant) != (name, tenant):
            self._forget(subject)
        return self.stories.setdefault(subject, Story(name, tenant))

    def add(
        self,
        subject: str,
        kind: EventKind,
        message: str,
        code: Code | FaultCode | None = None,
        time: float | None = None,
    ) -> None:
        """Note an event. A request's `story` must have been begun."""
        if len(message) > _LONGEST_MESSAGE:
            message = message[:_LONGEST_MESSAGE] + "..."
        self.last_number += 1
        at = round(self._time() if time is None else time, 3)
        event = Event(self.last_number, at, kind, message, code, subject)
        events = (self.stories.get(subject) or self.story(subject)).events
        events.append(event)
        self._feed.append(event)
        if len(events) > MOST_EVENTS:
            del events[0]
            self._dropped += 1
        self.unsaved[subject] = None
        for listener in self.listeners:
            listener(event)
        if kind in ("rejected", "released", "expired"):
            self._shelve(subject)
        else:
            self._ended.discard(subject)
        if 2 * self._dropped > len(self._feed):
            self._feed, self._dropped = list(filter(self._is_kept, self._feed)), 0
        grown, self.grown = self.grown, Future()
        grown.set(None)

    def _shelve(self, subject: str) -> None:
        story = self.stories[subject]
        for oldest in self._ended.add(subject, story.tenant, story.size):
            self._forget(oldest)

    def _forget(self, subject: str) -> None:
        self._dropped += len(self.stories.pop(subject).events)
        self._ended.discard(subject)
        self.unsaved[subject] = None

    def _is_kept(self, event: Event) -> bool:
        story = self.stories.get(event.subject)
        return bool(story and story.events and story.events[0].number <= event.number)

    def page(
        self,
        subject: str | None,
        wanted: Callable[[Event], bool],
        after: int | None,
        before: int | None,
        limit: int,
    ) -> tuple[list[Event], bool]:
        """Some events in order, and whether there are more.

        They are the first ones `after` a number if that is given, and otherwise the last ones.
        """
        feed = self._feed if subject is None else self.stories.get(subject, Story()).events
        first = bisect_right(feed, after or 0, key=_number)
        span = range(first, len(feed) if before is None else bisect_left(feed, before, key=_number))
        events = map(feed.__getitem__, span if after is not None else reversed(span))
        found = list(islice((e for e in events if self._is_kept(e) and wanted(e)), limit + 1))
        return sorted(found[:limit], key=_number), len(found) > limit
