"""Make files and folders that, under sudo, belong to the user who called it.

Ownership changes only through a descriptor of what has just been made, so nothing that was there
before changes owner, and neither does the target of a symbolic link.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO


def make_folder(path: Path) -> None:
    """Make a folder and its parents, where they are missing."""
    for folder in (*reversed(path.parents), path):
        if not folder.is_dir():
            with suppress(FileExistsError):
                folder.mkdir()
                descriptor = os.open(folder, os.O_DIRECTORY | os.O_NOFOLLOW)
                _give_to_caller(descriptor)
                os.close(descriptor)


def touch(path: Path) -> None:
    """Make an empty file, unless something has that name."""
    with suppress(FileExistsError), path.open("xb") as file:
        _give_to_caller(file.fileno())


def create(path: Path) -> BinaryIO:
    """Open a new file for writing, in place of whatever had its name."""
    path.unlink(missing_ok=True)
    file = path.open("xb")
    _give_to_caller(file.fileno())
    return file


def _give_to_caller(descriptor: int) -> None:
    if os.geteuid() == 0:
        # There may be no sudo, or a file system that has no owners.
        with suppress(KeyError, ValueError, OverflowError, OSError):
            os.fchown(descriptor, int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"]))
