"""Holds the desired rules, and keeps each switch's equal to them."""

import logging
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial

from flowrules import numbering
from flowrules.diff import Edit
from flowrules.numbering import is_shared
from flowrules.rules import Meter, Rule
from netmodel.decision import Reason
from ryu_apps.core.channel import Channel, Counters, Refusals, SwitchError
from ryu_apps.core.loop import Future, Loop, first
from ryu_apps.core.mending import WINDOW, Mending, is_essential
from ryu_apps.core.topology import Topology

log = logging.getLogger(__name__)

_RETRY_S = 2

#: Takes a switch, its counters by meter id, and the meters that are about to be deleted.
OnCounted = Callable[[str, Mapping[int, Counters], Sequence[int]], object]


class Sent(Future[None]):
    """Some edits. Done once every switch has answered, or has been given up."""

    def __init__(self, switches: int) -> None:
        super().__init__()
        self._left = switches
        #: The first failure.
        self.failure: Reason | None = None
        #: The switches that gave no answer, and so will get the edits when they reconnect.
        self.missed: list[str] = []
        if not switches:
            self.set(None)

    def count_down(self) -> None:
        """One more switch is through."""
        self._left -= 1
        if not self._left:
            self.set(None)


class _Outbox:
    """What waits to go out on one channel, by lane."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.lanes: tuple[deque[tuple[Sent, list[Edit]]], ...] = deque(), deque()
        self.sending = [False, False]
        #: While the switch is being read: the entries that changes have touched meanwhile.
        self.touched: set[Hashable] | None = None


class Installer:
    """An edit becomes part of the desired rules as it is queued, whether or not it gets through.

    So the desired rules must be safe to install at every moment: a switch that reconnects is
    simply brought up to them. A shared rule is desired for as long as it has a user.
    """

    def __init__(self, loop: Loop, topology: Topology) -> None:
        self.loop, self.topology = loop, topology
        self._by_serial: dict[int | None, dict[Hashable, Rule]] = {}
        self._by_switch: dict[str, dict[Hashable, Rule]] = defaultdict(dict)
        self._users: dict[Hashable, set[int | None]] = {}
        self._outboxes: dict[str, _Outbox] = {}
        #: Desired entries that a switch may hold in an earlier form.
        self.unconfirmed: set[Hashable] = set()
        #: The switches that do not let this controller run them, and why.
        self.refusing: dict[str, str] = {}
        self.mended = 0
        #: Whether what no request claims goes on to the table of best effort.
        self.best_effort = False
        self._read_before: set[str] = set()
        self.on_counted: OnCounted = lambda *_: None
        self.on_up: list[Callable[[Channel], object]] = []

    def rules_of(self, serial: int) -> list[Rule]:
        """The desired rules of one request, with the shared ones that it uses."""
        held = self._by_serial.get(serial, {})
        return [self._by_switch[rule.switch][key] for key, rule in held.items()]

    def desired(self, rule: Rule) -> Rule | None:
        """The desired rule that has the same key."""
        return self._by_switch[rule.switch].get(rule.key)

    def best_effort_on(self, switch: str) -> list[Rule]:
        """The desired rules of best effort on one switch."""
        rules = self._by_switch[switch].values()
        return [rule for rule in rules if numbering.owner(rule) == numbering.BEST_EFFORT]

    def channel(self, switch: str) -> Channel | None:
        """The channel to a switch, if it is connected."""
        return self._outboxes[switch].channel if switch in self._outboxes else None

    def channels(self) -> list[Channel]:
        """The channel to each switch that is connected."""
        return [outbox.channel for outbox in self._outboxes.values()]

    def queued(self) -> int:
        """How many edits wait for their turn."""
        lanes = (lane for outbox in self._outboxes.values() for lane in outbox.lanes)
        return sum(len(edits) for lane in lanes for _, edits in lane)

    def send(self, edits: Iterable[Edit], user: int | None = None) -> Sent:
        """Change the desired rules. The edits go out with whatever else is ready.

        For a shared rule, an edit only says whether `user` needs it.
        """
        by_switch: dict[str, list[Edit]] = defaultdict(list)
        for edit in edits:
            verb, rule = edit
            key, serial = rule.key, numbering.owner(rule)
            shared = serial == numbering.SHARED
            serial, desired = user if shared else serial, self._by_switch[rule.switch]
            if verb == "delete":
                del self._by_serial[serial][key]
                if not self._by_serial[serial]:
                    del self._by_serial[serial]
                if shared:
                    self._users[key].remove(serial)
                    if self._users[key]:
                        continue
                    del self._users[key]
                del desired[key]
                self.unconfirmed.discard(key)
            else:
                there = shared and desired.get(key) == rule and key not in self.unconfirmed
                self.expect(rule, key, serial)
                if there:
                    continue
                if shared:  # so that the next user does not count on it too soon
                    self.unconfirmed.add(key)
            by_switch[rule.switch].append(edit)
        sent, lane = Sent(len(by_switch)), self.loop.bulk
        for switch, batch in by_switch.items():
            if (outbox := self._outboxes.get(switch)) is None:
                self._missed(sent, switch, batch, f"{switch} is not connected")
                continue
            outbox.lanes[lane].append((sent, batch))
            if outbox.touched is not None:
                outbox.touched.update(rule.key for _, rule in batch)
            if not outbox.sending[lane]:
                outbox.sending[lane] = True
                self.loop.spawn(self._empty(outbox, lane))
        return sent

    def expect(self, rule: Rule, key: Hashable, serial: int | None) -> None:
        """Add a desired rule without sending it."""
        self._by_switch[rule.switch][key] = self._by_serial.setdefault(serial, {})[key] = rule
        if is_shared(rule):
            self._users.setdefault(key, set()).add(serial)

    async def _empty(self, outbox: _Outbox, lane: bool) -> None:
        queue, desired = outbox.lanes[lane], self._by_switch[outbox.channel.name]
        while queue:
            parts, edits = [], list[Edit]()
            while queue and len(edits) < WINDOW:
                parts.append(queue.popleft())
                self._bring_up_to_date(parts[-1][1])
                edits += parts[-1][1]
            try:
                refused = dict(await self._send_counting(outbox.channel, edits))
            except SwitchError as error:
                for sent, batch in parts:
                    self._missed(sent, outbox.channel.name, batch, str(error))
                continue
            for sent, batch in parts:
                for edit in batch if refused or self.unconfirmed else ():
                    if edit.verb != "delete" and desired.get(edit.rule.key) == edit.rule:
                        self.unconfirmed.discard(edit.rule.key)
                    if edit in refused:
                        self._failed(sent, [edit], refused[edit])
                sent.count_down()
        outbox.sending[lane] = False

    def _send_counting(self, channel: Channel, edits: Sequence[Edit]) -> Future[Refusals]:
        """Read meters around the edits: a delete loses counters, and a modify may reset them."""
        meters = {r.id: verb for verb, r in edits if verb != "add" and isinstance(r, Meter)}
        if meters:
            self.count(channel.name, list(meters), [n for n in meters if meters[n] == "delete"])
        answer = channel.send(edits)
        if modified := [n for n in meters if meters[n] == "modify"]:
            self.count(channel.name, modified)
        return answer

    def count(
        self,
        switch: str,
        meter_ids: Sequence[int],
        gone: Sequence[int] = (),
        tell: OnCounted | None = None,
    ) -> Future[None]:
        """Have some meters read, if their switch is connected. By default `on_counted` is told."""
        told: Future[None] = Future()

        def hand_over() -> None:
            (tell or self.on_counted)(switch, counted.result(), gone)
            told.set(None)

        if channel := self.channel(switch):
            (counted := channel.count(meter_ids)).then(hand_over)
        else:
            told.set(None)
        return told

    def _bring_up_to_date(self, edits: list[Edit]) -> None:
        """A lane may overtake the other, so an edit must not undo a later one of the same rule.

        That can befall a shared rule, and a meter that is changed by itself.
        """
        for i in reversed(range(len(edits))):
            verb, rule = edits[i]
            if verb == "modify" and isinstance(rule, Meter):
                desired = self.desired(rule)
                edits[i : i + 1] = [Edit(verb, desired)] if desired else []
            elif self._users and is_shared(rule) and (desired := self.desired(rule)):
                edits[i : i + 1] = [] if verb == "delete" else [Edit(verb, desired)]

    def _missed(self, sent: Sent, switch: str, edits: Sequence[Edit], why: str) -> None:
        self._failed(sent, edits, Reason("switch", why))
        sent.missed.append(switch)
        sent.count_down()

    def _failed(self, sent: Sent, edits: Iterable[Edit], reason: Reason) -> None:
        sent.failure = sent.failure or reason
        self.unconfirmed.update(rule.key for verb, rule in edits if verb != "delete")

    def refuses(self, switch: str, why: str) -> None:
        """Note that a switch does not let this controller run it."""
        if self.refusing.get(switch) != why:
            log.warning("%s refuses this controller: %s", switch, why)
        self.refusing[switch] = why

    async def serve(self, channel: Channel) -> None:
        """Bring a switch up to the desired rules, and count it as up until its channel closes."""
        name = channel.name
        outbox = self._outboxes[name] = _Outbox(channel)

        def lost() -> None:
            if self._outboxes.get(name) is outbox:
                del self._outboxes[name]
                self.topology.lose_switch(name)

        channel.closed.then(lost)
        with suppress(SwitchError):
            while essential := [r for e, r in await self._mend(outbox) if is_essential(e)]:
                self.refuses(name, essential[0].message)
                await first(channel.closed, self.loop.sleep(_RETRY_S))
        if not channel.closed.done:
            self.refusing.pop(name, None)
            self.topology.switch_up(name, channel.dpid, channel.features, channel.ports)
            for hook in self.on_up:
                hook(channel)

    async def audit(self) -> None:
        """Mend what was deleted or changed behind the controller's back."""
        for name, outbox in list(self._outboxes.items()):
            if self.topology.switch_is_up(name):
                with suppress(SwitchError):  # it is read when it is back
                    await self._mend(outbox, gently=True)

    async def _mend(self, outbox: _Outbox, gently: bool = False) -> Refusals:
        """Read a switch, and send what differs."""
        name = outbox.channel.name
        queued = (edit for lane in outbox.lanes for _, edits in lane for edit in edits)
        outbox.touched = {rule.key for _, rule in queued}
        mending = Mending(outbox.channel, self.best_effort, outbox.touched)
        adopt = self._adopt if self.best_effort and name not in self._read_before else None
        try:
            steps = await mending.compare(self._by_switch[name], adopt, gently)
            self._read_before.add(name)
            self._note_miss(name, lost=bool(mending.foreign_miss and mending.foreign_miss.actions))
            await mending.send(steps, partial(self._send_counting, outbox.channel))
        finally:
            outbox.touched = None
            self.mended += mending.repaired
        if gently and mending.sent:
            log.warning("the audit sent %d repairs to %s", len(mending.sent), name)
        return mending.refusals

    def _adopt(self, rule: Rule) -> None:
        self.expect(rule, rule.key, numbering.BEST_EFFORT)

    def _note_miss(self, switch: str, lost: bool) -> None:
        if lost:
            message = (
                f"{switch} has another application's table-miss rule, so it gets no best effort; "
                f"`sluice flows {switch}` shows it"
            )
            self.topology.symptoms.note("foreign_rule", switch, message)
        else:
            self.topology.symptoms.clear("foreign_rule", switch)
