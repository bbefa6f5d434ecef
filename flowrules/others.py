"""Tells which meters and groups of a switch other applications need."""

from collections.abc import Hashable, Iterable

from flowrules import numbering
from flowrules.rules import Action, Flow, Group, Meter, Rule

_OWN_GROUP_TYPES = "all", "fast_failover"


def used_by_others(rules: Iterable[Rule]) -> set[Hashable]:
    """The keys of the meters and groups that belong to other applications.

    Those are the ones that a foreign flow uses, the groups of a type that Sluice never makes, and
    the groups that lead to a group or that one leads to.
    """
    keys: set[Hashable] = set()
    for rule in rules:
        if isinstance(rule, Group):
            inner = [key for b in rule.buckets for key in _groups_in(rule.switch, b.actions)]
            keys.update(inner)
            if inner or rule.type not in _OWN_GROUP_TYPES:
                keys.add(rule.key)
        elif isinstance(rule, Flow) and numbering.owner(rule) is None:
            keys.update(_groups_in(rule.switch, rule.actions))
            if rule.meter:
                keys.add(Meter(rule.switch, rule.meter, 0, 0).key)
    return keys


def _groups_in(switch: str, actions: Iterable[Action]) -> list[Hashable]:
    numbers = (int(value) for name, value in actions if name in ("group", "write_group"))
    return [Group(switch, number, "", ()).key for number in numbers]
