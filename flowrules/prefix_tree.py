"""A map from IPv4 prefixes, which finds those that contain an address."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

V = TypeVar("V")

#: The first address, as a number, and the length.
Prefix = tuple[int, int]


@dataclass(slots=True)
class _Node(Generic[V]):
    """A prefix in the tree. A node without a value only joins its two children."""

    start: int
    length: int
    value: V | None = None
    low: "_Node[V] | None" = None
    high: "_Node[V] | None" = None

    def contains(self, address: int) -> bool:
        return not (address ^ self.start) >> (32 - self.length)

    def towards(self, address: int) -> "_Node[V] | None":
        return self.high if self._is_high(address) else self.low

    def attach(self, address: int, child: "_Node[V] | None") -> None:
        if self._is_high(address):
            self.high = child
        else:
            self.low = child

    def _is_high(self, address: int) -> int:
        """The address's first bit after the prefix."""
        return (address << self.length) & (1 << 31)


class PrefixTree(Generic[V]):
    """A binary trie without chains of single children: under two nodes for each prefix.

    An operation visits only the nodes that contain its address, and one more.
    """

    __slots__ = ("_root",)

    def __init__(self) -> None:
        self._root: _Node[V] | None = None

    def __bool__(self) -> bool:
        return self._root is not None

    def containing(self, address: int) -> list[V]:
        """The values of the prefixes that contain an address, from the shortest."""
        found = []
        node = self._root
        while node and node.contains(address):
            if node.value is not None:
                found.append(node.value)
            node = node.towards(address)
        return found

    def ensure(self, prefix: Prefix, make: Callable[[], V]) -> V:
        """The value of a prefix, which is made if there is none."""
        start, length = prefix
        parent, node = None, self._root
        while node and node.length < length and node.contains(start):
            parent, node = node, node.towards(start)
        if node is None or (node.start, node.length) != prefix:
            added: _Node[V] = _Node(start, length)
            self._attach(parent, start, _joined(added, node) if node else added)
            node = added
        if node.value is None:
            node.value = make()
        return node.value

    def remove(self, prefix: Prefix) -> None:
        """Forget a prefix, if it is there."""
        self._root = _without(self._root, prefix)

    def _attach(self, parent: _Node[V] | None, address: int, node: _Node[V]) -> None:
        if parent:
            parent.attach(address, node)
        else:
            self._root = node


def _joined(added: _Node[V], other: _Node[V]) -> _Node[V]:
    """The top of a tree with both nodes, where `other` does not contain `added`."""
    shared = 32 - (added.start ^ other.start).bit_length()
    if shared >= added.length:
        top = added
    else:
        top = _Node(added.start >> (32 - shared) << (32 - shared), shared)
        top.attach(added.start, added)
    top.attach(other.start, other)
    return top


def _without(node: _Node[V] | None, prefix: Prefix) -> _Node[V] | None:
    if node is None:
        return None
    start, length = prefix
    if (node.start, node.length) == prefix:
        node.value = None
    elif node.length < length:
        node.attach(start, _without(node.towards(start), prefix))
    if node.value is not None or (node.low and node.high):
        return node
    return node.low or node.high
