"""Checks on what a user's code gives the router. The kernels check nothing, and would crash."""

from functools import partial
from typing import get_args

import numpy as np

from algorithms.books import Books
from algorithms.compiled import Floats, Ints
from algorithms.graph import Graph
from algorithms.routing.search import BLOCKED
from algorithms.routing.trees import TREES, TreeMethod
from algorithms.user_code import PolicyError
from netmodel.decision import Bottleneck, BottleneckKind, Code, Reason
from netmodel.errors import quote
from netmodel.units import to_mbps


def by_slot(ledger: Books, given: object, noun: str) -> Floats:
    """A new array of the values given: one for each resource, finite, and not negative."""
    try:
        values = np.asarray(given)
    except ValueError:  # rows of different lengths
        values = np.asarray(None)
    if values.dtype.kind not in "biuf":
        what = f"an array of {given.dtype}" if isinstance(given, np.ndarray) else quote(given)
        raise PolicyError(f"the {noun}s must be an array of real numbers, not {what}")
    if values.shape != (len(ledger.resources),):
        raise PolicyError(
            f"the {noun}s must have the shape ({len(ledger.resources)},), with one for each of"
            f" ledger.resources, not {values.shape}"
        )
    numbers = values.astype(np.float64)
    if len(numbers) and not 0 <= numbers.min() <= numbers.max() < np.inf:
        slot = int(np.argmin(np.isfinite(numbers) & (numbers >= 0)))
        raise PolicyError(
            f"the {noun} of {ledger.name(slot)} is {numbers[slot]:g}, but must be finite and not"
            " negative"
        )
    return numbers


def vetted_weights(ledger: Books, given: object, per_mbps: bool) -> Floats:
    """Weights under which every route that has room is lighter than any that has none."""
    weights = by_slot(ledger, given, "weight")
    heaviest = weights.clip(max=BLOCKED)  # so that no sum overflows
    if per_mbps:
        heaviest *= np.where(ledger.is_table, 1, ledger.capacity * to_mbps(1))
    # A route takes at most one link into each switch, and its table.
    parts = 2 * len(ledger.graph.names)
    if parts * heaviest.max(initial=0) >= BLOCKED and np.sort(heaviest)[-parts:].sum() >= BLOCKED:
        slot = int(heaviest.argmax())
        raise PolicyError(
            f"the weights are too large, such as {weights[slot]:g} for {ledger.name(slot)}: a route"
            f" could weigh {BLOCKED:g}, which stands for no room; scale them down"
        )
    return weights


def vetted_tree(method: TreeMethod) -> TreeMethod:
    """One of `TREES` as it is. Any other gets a graph of its own, and its result is checked."""
    if method in TREES.values():
        return method
    if not callable(method):
        raise PolicyError(f"the tree must be a method such as self.tree, not {quote(method)}")
    return partial(_own_tree, method)


def _own_tree(method: TreeMethod, graph: Graph, costs: Floats, root: int, terminals: Ints) -> Ints:
    arcs = np.asarray(method(graph.copy(), costs, root, terminals))
    if arcs.ndim != 1 or (len(arcs) and arcs.dtype.kind not in "iu"):
        raise PolicyError("the tree method must give an array of arc numbers")
    reached = {root}
    for arc in arcs.tolist():
        exists = 0 <= arc < len(graph.arcs)
        if not exists or graph.tails[arc] not in reached or graph.heads[arc] in reached:
            raise PolicyError(f"the tree method gave arc {arc}, which does not extend its tree")
        reached.add(graph.heads.item(arc))
    return arcs.astype(np.int64)


def vetted_reason(given: object, expected: str) -> Reason:
    """A rejection that can be shown and stored, or `PolicyError`."""
    if not isinstance(given, Reason):
        raise PolicyError(f"it must give {expected}, not {quote(given)}")
    if given.code not in get_args(Code) or not isinstance(given.message, str):
        raise PolicyError(f"a Reason needs a code such as 'policy' and words, not {quote(given)}")
    if given.bottleneck is not None and not _is_bottleneck(given.bottleneck):
        wrong = quote(given.bottleneck)
        raise PolicyError(f"a Reason's bottleneck must be like ledger.bottleneck(i), not {wrong}")
    return given


def _is_bottleneck(given: object) -> bool:
    if not isinstance(given, Bottleneck) or given.kind not in get_args(BottleneckKind):
        return False
    return isinstance(given.names, tuple) and all(isinstance(name, str) for name in given.names)
