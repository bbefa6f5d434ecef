"""The edits from the installed rules to the desired ones, in an order that is safe throughout."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from flowrules.rules import LABEL_PRIORITY, SYSTEM_PRIORITY, TO_BEST_EFFORT, Flow, Rule


class Edit(NamedTuple):
    """One message to a switch."""

    verb: Literal["add", "modify", "delete"]
    rule: Rule


class Diff(NamedTuple):
    """Four steps, each to be confirmed by every switch before the next begins.

    `prepare` adds what no packet can reach yet. `cut_over` lets traffic in, or turns it onto
    what was prepared. `close` stops traffic from entering, and `sweep` removes the rest.
    """

    prepare: list[Edit]
    cut_over: list[Edit]
    close: list[Edit]
    sweep: list[Edit]


def diff(have: Iterable[Rule], want: Iterable[Rule]) -> Diff:
    """The edits that turn `have` into `want`."""
    surplus = {rule.key: rule for rule in have}
    steps = Diff([], [], [], [])
    for rule in want:
        present = surplus.pop(rule.key, None) if surplus else None
        if present is None:
            (steps.cut_over if admits(rule) else steps.prepare).append(Edit("add", rule))
        elif present != rule:
            steps.cut_over.append(Edit("modify", rule))
    for rule in surplus.values():
        (steps.close if admits(rule) else steps.sweep).append(Edit("delete", rule))
    return steps


def admits(rule: Rule) -> bool:
    """Whether the rule lets a host's traffic in, to a request or to best effort."""
    if not isinstance(rule, Flow) or rule.table:
        return False
    return LABEL_PRIORITY < rule.priority < SYSTEM_PRIORITY or TO_BEST_EFFORT in rule.actions


def rank(edit: Edit) -> int:
    """The order within a step on one switch: a flow must not refer to what is not there."""
    return isinstance(edit.rule, Flow) != (edit.verb == "delete")
