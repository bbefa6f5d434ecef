"""A light feedback arc set, by local ratio (Demetrescu and Finocchi, 2003)."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

Arc = tuple[str, str]


def feedback_arcs(weights: Mapping[Arc, int]) -> list[Arc]:
    """A minimal set of arcs without which the graph has no cycle.

    Its weight is at most the optimum times the length of the longest simple cycle. It takes
    O(m) searches for a cycle, of O(m + n) each.
    """
    left, removed = dict(weights), []
    while cycle := _cycle(left):
        least = min(left[arc] for arc in cycle)
        for arc in cycle:
            left[arc] -= least
            if not left[arc]:
                del left[arc]
                removed.append(arc)
    kept = list(left)
    feedback: list[Arc] = []
    for arc in sorted(removed, key=lambda arc: -weights[arc]):
        (feedback if _cycle([*kept, arc]) else kept).append(arc)
    return feedback


def order(nodes: Iterable[str], weights: Mapping[Arc, int]) -> list[str]:
    """The nodes, in an order that only the `feedback_arcs` run against."""
    feedback = set(feedback_arcs(weights))
    return list(_sorter((arc for arc in weights if arc not in feedback), nodes).static_order())


def _sorter(arcs: Iterable[Arc], nodes: Iterable[str] = ()) -> TopologicalSorter[str]:
    sorter: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(nodes, ()))
    for tail, head in arcs:
        sorter.add(head, tail)
    return sorter


def _cycle(arcs: Iterable[Arc]) -> list[Arc]:
    try:
        _sorter(arcs).prepare()
    except CycleError as error:
        return list(pairwise(error.args[1]))
    return []
