"""Bounds what is remembered of requests that have ended, for each tenant by itself."""

from collections import Counter, OrderedDict, defaultdict


class Shelves:
    """A shelf of keys for each owner. When one is full, its oldest keys fall off."""

    def __init__(self, most_keys: int, most_bytes: int) -> None:
        self._most_keys, self._most_bytes = most_keys, most_bytes
        self._shelves: dict[str | None, OrderedDict[str, int]] = defaultdict(OrderedDict)
        self._bytes: Counter[str | None] = Counter()
        self._inherited: Counter[str | None] = Counter()
        self._owners: dict[str, str | None] = {}

    def add(self, key: str, owner: str | None, size: int) -> list[str]:
        """Put a key on its owner's shelf, as the newest. Returns those that fall off."""
        self._put(key, owner, size)
        shelf, fallen = self._shelves[owner], []
        most_bytes = max(self._most_bytes, self._inherited[owner])
        while len(shelf) > self._most_keys or self._bytes[owner] > most_bytes:
            fallen.append(next(iter(shelf)))
            self.discard(fallen[-1])
        return fallen

    def inherit(self, key: str, owner: str | None, size: int) -> None:
        """Put a stored key on its shelf, which grows if an earlier Sluice has stored more."""
        self._put(key, owner, size)
        self._inherited[owner] = self._bytes[owner]

    def _put(self, key: str, owner: str | None, size: int) -> None:
        self.discard(key)
        self._shelves[owner][key], self._owners[key] = size, owner
        self._bytes[owner] += size

    def discard(self, key: str) -> None:
        """Take a key off its shelf, if it is on one."""
        if key in self._owners:
            owner = self._owners.pop(key)
            self._bytes[owner] -= self._shelves[owner].pop(key)
