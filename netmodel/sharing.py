"""Flow entries shared by the routes to one receiver, as a trie of their paths' suffixes.

Each entry takes a label from one link, and writes the label of the next. A label is a hash of the
rest of the path, so it need not be stored and is the same after a restart.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple
from zlib import crc32

Entries = Literal["own", "shared"]

#: How many bits of a shared entry's label hold the hash.
LABEL_BITS = 24
_MASK = (1 << LABEL_BITS) - 1


class Trie(NamedTuple):
    """Identifies one of a receiver's tries: by traffic class, and by a salt if labels collide."""

    express: bool
    salt: int = 0


#: What a shared entry matches: the link on which packets arrive, and their label.
Key = tuple[tuple[str, str], int]


class SharedEntry(NamedTuple):
    """A node of a trie. It sends packets `onward` to its parent, or else to the receiver."""

    key: Key
    onward: Key | None
    receiver: str
    trie: Trie

    @property
    def switch(self) -> str:
        """The switch that holds the entry."""
        return self.key[0][1]


def shared_entries(
    links: Sequence[tuple[str, str]], receiver: str, trie: Trie
) -> list[SharedEntry]:
    """The entries along a path, from its last switch backwards."""
    entries, onward = [], None
    label = crc32(f"{receiver} {trie.express:d} {trie.salt}".encode())
    for arc in reversed(links):
        label = crc32(arc[1].encode(), label)
        key = arc, label & _MASK
        entries.append(SharedEntry(key, onward, receiver, trie))
        onward = key
    return entries
