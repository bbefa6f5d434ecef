"""The shared entries that are booked, and how many requests use each."""

from collections.abc import Iterable, Mapping

from netmodel.sharing import Key, SharedEntry, Trie


class Tries:
    """An entry is booked from its first user to its last."""

    def __init__(self) -> None:
        self.entries: dict[Key, SharedEntry] = {}
        self._users: dict[tuple[str, Trie], dict[SharedEntry, int]] = {}

    def towards(self, receiver: str, trie: Trie) -> Mapping[SharedEntry, int]:
        """The entries of one trie, each after its parent, with their numbers of users."""
        return self._users.get((receiver, trie), {})

    def users(self, entry: SharedEntry) -> int:
        """How many requests use an entry."""
        return self.towards(entry.receiver, entry.trie).get(entry, 0)

    def clash(self, entries: Iterable[SharedEntry]) -> SharedEntry | None:
        """An entry whose label is taken on its link, by one that leads elsewhere."""
        taken: dict[Key, SharedEntry] = {}
        for entry in entries:
            if self.entries.get(entry.key, taken.setdefault(entry.key, entry)) != entry:
                return entry
        return None

    def count(self, entries: Iterable[SharedEntry], step: int) -> None:
        """Give each entry one user more, or one fewer."""
        for entry in entries:
            users = self._users.setdefault((entry.receiver, entry.trie), {})
            users[entry] = users.get(entry, 0) + step
            self.entries[entry.key] = entry
            if not users[entry]:
                del users[entry], self.entries[entry.key]

    def copy(self) -> "Tries":
        """An independent copy."""
        twin = Tries()
        twin.entries = dict(self.entries)
        twin._users = {root: dict(users) for root, users in self._users.items() if users}
        return twin
