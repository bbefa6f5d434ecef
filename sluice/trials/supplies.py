"""The networks, requests, events and code sent to workers, which may not see the user's disk."""

import hashlib
import importlib
import pickle
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory
from typing import Any

_stocked: dict[str, bytes] = {}
#: The user's files that this worker has unpacked, and their folder.
_unpacked: list[tuple[dict[str, bytes], TemporaryDirectory[str]]] = []
_lock = threading.Lock()


def digest(*parts: bytes) -> str:
    """A short hash of the parts."""
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


def fetch(key: str) -> Any:
    """In a worker: an object that was added to the supplies."""
    return pickle.loads(_stocked[key])


@dataclass
class Supplies:
    """Pickled objects by their key, and the files of the user's code by their relative path."""

    objects: dict[str, bytes] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)

    def add(self, value: object, content: bytes) -> str:
        """Store an object, and return its key: the digest of `content`, which must identify it."""
        key = digest(content)
        self.objects[key] = pickle.dumps(value)
        return key

    @contextmanager
    def saved(self) -> Iterator[str]:
        """Pickle the supplies to a temporary file, and yield its path for `load`."""
        with NamedTemporaryFile(prefix="sluice-") as file:
            pickle.dump(self, file)
            file.flush()
            yield file.name

    @staticmethod
    def load(path: str) -> "Supplies":
        """Read the file that `saved` wrote."""
        supplies: Supplies = pickle.loads(Path(path).read_bytes())
        return supplies

    def stock(self) -> None:
        """In a worker: let trials `fetch` the objects."""
        _stocked.update(self.objects)

    def unpack(self) -> None:
        """On another machine: also make the files importable, in place of an earlier sweep's."""
        with _lock:
            self.stock()
            if not self.files or (_unpacked and _unpacked[0][0] == self.files):
                return
            if _unpacked:
                _forget(_unpacked.pop()[1])
            folder = TemporaryDirectory(prefix="sluice-")
            for name, content in self.files.items():
                path = Path(folder.name, name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
            sys.path.insert(0, folder.name)
            importlib.invalidate_caches()
            _unpacked.append((self.files, folder))


def _forget(folder: TemporaryDirectory[str]) -> None:
    for name, module in list(sys.modules.items()):
        places = (getattr(module, "__dict__", {}).get(key) for key in ("__file__", "__path__"))
        if any(folder.name in str(place) for place in places):
            del sys.modules[name]
    sys.path.remove(folder.name)
    folder.cleanup()
