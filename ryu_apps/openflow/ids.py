"""Ids for a switch that has few meters or groups.

The core derives ids from serials, which run far beyond such a switch's limits. Its channel gives
each a short one instead. A flow's cookie keeps what the short ids lose, so the switch's tables
are all that a later connection needs.
"""

from collections.abc import Iterable

from flowrules import numbering
from flowrules.diff import Edit
from flowrules.others import used_by_others
from flowrules.rules import Flow, Group, Meter, Rule

_REVERSE_BIT, _LEG_BITS = 32, 16


class NoId(Exception):
    """An edit needs a meter or a group that the switch has no id for."""


class _Range:
    """The ids of one kind. They are taken from the top, since other applications begin at 1."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.short: dict[int, int] = {}
        self.long: dict[int, int] = {}
        self.foreign: set[int] = set()
        self._free: list[int] = []
        self._unused = iter(range(most - 1, -1, -1))

    def bind(self, long: int, short: int) -> None:
        self.short[long], self.long[short] = short, long

    def take(self, long: int) -> int:
        while long not in self.short:
            # The highest goes last, since some switches count from 0 and so lack it.
            short = self._free.pop() if self._free else next(self._unused, None)
            if short is None:
                raise NoId
            short = short or self.most
            if short not in self.long and short not in self.foreign:
                self.bind(long, short)
        return self.short[long]

    def give_up(self, long: int) -> int:
        short = self.short.pop(long)
        del self.long[short]
        self._free.append(short)
        return short


class Ids:
    """Translates the ids of one switch. A kind whose limit is None keeps the core's."""

    def __init__(self, meters: int | None, groups: int | None) -> None:
        limits = (Meter, meters), (Group, groups)
        self._ranges = {kind: _Range(most) for kind, most in limits if most is not None}

    def room(self, kind: type[Meter | Group]) -> int | None:
        """How many of a kind are not other applications'."""
        ids = self._ranges.get(kind)
        return max(0, ids.most - len(ids.foreign)) if ids else None

    def short_meter(self, long: int) -> int | None:
        """The switch's id for one of the core's meters, if it has that meter."""
        return self._ranges[Meter].short.get(long) if Meter in self._ranges else long

    def learn(self, rules: Iterable[Rule]) -> list[Rule]:
        """Take stock of a switch. Returns the meters and groups that a crash has left behind.

        One that nothing uses has no cookie to tell by. It counts as Sluice's in the upper half of
        the range, or wherever it would on a larger switch.
        """
        rules = list(rules)
        theirs, left = used_by_others(rules), list[Rule]()
        for flow in rules:
            if isinstance(flow, Flow) and numbering.owner(flow) is not None:
                for kind, short in _references(flow):
                    if ids := self._ranges.get(kind):
                        ids.bind(_long_id(flow.cookie, kind) or short, short)
        for rule in rules:
            if isinstance(rule, Flow) or (ids := self._ranges.get(type(rule))) is None:
                continue
            if rule.id in ids.long:
                continue
            if rule.key not in theirs and (numbering.owner(rule) or rule.id > ids.most // 2):
                left.append(rule)
            else:
                ids.foreign.add(rule.id)
        return left

    def outward(self, edit: Edit) -> Edit | None:
        """An edit as the switch must get it; None if it deletes what is not there."""
        verb, rule = edit
        if isinstance(rule, Flow):
            return edit if verb == "delete" else Edit(verb, self._flow_outward(rule))
        if (ids := self._ranges.get(type(rule))) is None:
            return edit
        if verb != "delete":
            return Edit(verb, rule._replace(id=ids.take(rule.id)))
        return Edit(verb, rule._replace(id=ids.give_up(rule.id))) if rule.id in ids.short else None

    def _flow_outward(self, flow: Flow) -> Flow:
        cookie = flow.cookie
        for kind, long in _references(flow):
            if ids := self._ranges.get(kind):
                if long not in ids.short:
                    raise NoId
                lost = (long & 1) << _REVERSE_BIT if kind is Meter else (long & 0xFFFF) << _LEG_BITS
                cookie |= numbering.COOKIE_EXTENDED | lost
                flow = _referring(flow, kind, ids.short[long])
        return flow._replace(cookie=cookie)

    def taken_by_another(self, rule: Rule) -> None:
        """The switch says that it has the id that was chosen for a new meter or group."""
        if isinstance(rule, Flow):
            return
        ids = self._ranges.get(type(rule))
        if ids and rule.id in ids.short:
            ids.foreign.add(ids.give_up(rule.id))

    def inward(self, rule: Rule) -> Rule | None:
        """A rule of the switch as the core knows it; None for a meter or group of another's."""
        if isinstance(rule, Flow):
            for kind, short in _references(rule):
                if ids := self._ranges.get(kind):
                    rule = _referring(rule, kind, ids.long.get(short, -1))
            serial = numbering.owner(rule)
            return rule._replace(cookie=numbering.cookie(serial)) if serial else rule
        if (ids := self._ranges.get(type(rule))) is None:
            return rule
        return rule._replace(id=ids.long[rule.id]) if rule.id in ids.long else None


def _references(flow: Flow) -> list[tuple[type[Meter | Group], int]]:
    found: list[tuple[type[Meter | Group], int]] = [(Meter, flow.meter)] if flow.meter else []
    return found + [(Group, int(value)) for name, value in flow.actions if name == "group"]


def _referring(flow: Flow, kind: type[Meter | Group], number: int) -> Flow:
    if kind is Meter:
        return flow._replace(meter=number)
    return flow._replace(actions=tuple((n, number if n == "group" else v) for n, v in flow.actions))


def _long_id(cookie: int, kind: type[Meter | Group]) -> int | None:
    if not cookie & numbering.COOKIE_EXTENDED:
        return None
    serial = numbering.serial_in(cookie)
    if kind is Meter:
        return numbering.meter_id(serial, bool(cookie >> _REVERSE_BIT & 1))
    return numbering.group_id(serial, *divmod(cookie >> _LEG_BITS & 0xFFFF, 256))
