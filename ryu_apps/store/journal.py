"""Keeps the store up with the controller. Whatever is ready at once shares one commit."""

import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping
from itertools import islice
from typing import TypeVar

from pydantic_core import to_json

from netmodel.placement import Part
from ryu_apps.core.core import Core
from ryu_apps.core.loop import Future, Semaphore, first
from ryu_apps.core.protocols import StoreError
from ryu_apps.core.records import Entry, Record, Released
from ryu_apps.store import prices, schema
from ryu_apps.store.base import Changes
from ryu_apps.store.history import encode_story
from ryu_apps.store.network import snapshot
from ryu_apps.store.requests import encode, encode_expiry

log = logging.getLogger(__name__)

#: The keys that there may be many of. They are written whenever they change, and not compared.
_MANY = schema.REQUEST, schema.EXPIRED, schema.STORY
#: Events gather for this long. No commit takes more than so many stories.
_HISTORY_S, _MOST_STORIES = 0.05, 100

T = TypeVar("T")
Commit = Callable[[Changes], Awaitable[None]]


class Journal:
    """One commit is under way at a time, and the next one gathers meanwhile.

    Each includes the writes still to be retried and the known topology, so the store always holds
    a state that the controller has been in.
    """

    def __init__(
        self, core: Core, commit: Commit, held: Mapping[str, bytes], last_instance: int
    ) -> None:
        self._core, self._commit = core, commit
        #: What the store holds apart from requests, so that only differences are written.
        self._held = {k: v for k, v in held.items() if not k.startswith(_MANY)}
        #: The requests that the store has, or may have, as expired.
        self._expired = {
            k.removeprefix(schema.EXPIRED) for k in held if k.startswith(schema.EXPIRED)
        }
        self._last_instance = last_instance
        #: What the next commit carries, and the part of that to keep if it fails.
        self._due: dict[str, bytes | None] = {}
        self._owed: dict[str, bytes | None] = {}
        self._next: Future[None] | None = None
        self._last: Future[None] | None = None
        self._using = Semaphore(1)
        self._revision = -1
        self._decisions: int | None = None
        self._failing = False
        self._stories_due = 0
        self.committing_since: float | None = None

    def write(self, entries: Iterable[Entry], retry: bool) -> Future[None]:
        """Store entries with the next commit. See `ryu_apps.core.protocols.Journal`."""
        for record in entries:
            value = encode(record) if isinstance(record, Record) else None
            changes = {schema.REQUEST + record.id: value}
            if isinstance(record, Released) and record.expires_at:
                changes[schema.EXPIRED + record.id] = encode_expiry(record)
                self._expired.add(record.id)
            elif record.id in self._expired and record.state != "rejected":
                changes[schema.EXPIRED + record.id] = None
                self._owed[schema.EXPIRED + record.id] = None
                self._expired.remove(record.id)
            self._due |= changes
            if retry:
                self._owed |= changes
            if record.request.chain and (holding := record.holding):
                self._last_instance = max(self._last_instance, *(i.number for i in holding.loads))
        return self._soon()

    def write_drained(self, parts: frozenset[Part]) -> Future[None]:
        """Store what is drained."""
        self._due[schema.DRAINED] = to_json(sorted(parts, key=str))
        return self._soon()

    async def catch_up(self) -> None:
        """Store what is owed, what discovery has found and what the policy has learned."""
        engine = self._core.engine
        decisions = prices.decisions(engine)
        if decisions is not None and decisions != self._decisions:
            self._decisions = decisions
            self._owed[schema.PRICES] = prices.encode(engine)
        await first(self._soon())
        await self.save_history()

    async def keep_history(self) -> None:
        """Let events gather, so that they cost other commits little, and then store them."""
        if not self._core.history.unsaved:
            await self._core.history.grown
        await self._core.loop.sleep(_HISTORY_S)
        await self.save_history()

    async def save_history(self) -> None:
        """Store the events that there are now, unless the store fails."""
        self._stories_due = len(self._core.history.unsaved)
        while self._stories_due:
            commit = self._soon()
            await first(commit)
            if commit.error:
                return
        if self._last:
            await first(self._last)

    async def between_commits(self, read: Callable[[], Awaitable[T]]) -> T:
        """Read the store once it has all that is known. Commits wait meanwhile."""
        await self.catch_up()
        async with self._using:
            return await read()

    def _soon(self) -> Future[None]:
        if self._next is None:
            self._next = self._last = self._core.loop.spawn(self._flush(self._last), bulk=False)
        return self._next

    def _take_unsaved(self) -> list[str]:
        """The subjects whose stories go with the next commit."""
        unsaved = self._core.history.unsaved
        subjects = list(islice(unsaved, min(self._stories_due, _MOST_STORIES)))
        self._stories_due = self._stories_due - len(subjects) if subjects else 0
        for subject in subjects:
            del unsaved[subject]
        return subjects

    async def _flush(self, earlier: Future[None] | None) -> None:
        if earlier and not earlier.done:
            await first(earlier)
        core, topology, owed = self._core, self._core.topology, self._owed
        due = owed | self._due
        self._due, self._owed, self._next = {}, {}, None
        revision = self._revision
        # Until the switches are back, the store knows the network better than discovery.
        if revision != topology.revision and not topology.settling:
            revision = topology.revision
            due |= dict.fromkeys(key for key in self._held if key.startswith(schema.SWITCH))
            due |= {schema.SWITCH + name: to_json(s) for name, s in snapshot(topology).items()}
        if any(key.startswith(schema.REQUEST) for key in due):
            counters = {"serial": core.circuits.last_serial, "instance": self._last_instance}
            due[schema.COUNTERS] = to_json(counters)
        subjects = self._take_unsaved()
        for subject in subjects:
            story = core.history.stories.get(subject)
            due[schema.STORY + subject] = encode_story(story) if story and story.events else None
        due = {k: v for k, v in due.items() if v is None or v != self._held.get(k)}
        self.committing_since = core.loop.now
        try:
            if due:
                async with self._using:
                    await self._commit(due)
                self._failing = False
        except StoreError as error:
            if not self._failing:
                log.warning("%s", error)
            self._failing, self._owed = True, owed | self._owed
            core.history.unsaved.update(dict.fromkeys(subjects))
            raise
        finally:
            self.committing_since = None
        self._revision = revision
        for key, value in due.items():
            if value is None:
                self._held.pop(key, None)
            elif not key.startswith(_MANY):
                self._held[key] = value
