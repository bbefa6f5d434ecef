"""Copies of a mapping that only grows, at a cost that hardly depends on its size."""

from collections import ChainMap
from collections.abc import MutableMapping
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


def fork(mapping: MutableMapping[K, V]) -> tuple[ChainMap[K, V], ChainMap[K, V]]:
    """Two independent mappings to use in place of one, which must not be written to again.

    They share what it has, in layers, so those keys can be set but not deleted. Each layer is over
    twice as large as the one above it: n keys take at most log n layers.
    """
    layers = mapping.maps if isinstance(mapping, ChainMap) else [mapping]
    layers = [layer for layer in layers if layer]
    while len(layers) > 1 and 2 * len(layers[0]) >= len(layers[1]):
        layers[:2] = [{**layers[1], **layers[0]}]
    return ChainMap({}, *layers), ChainMap({}, *layers)
