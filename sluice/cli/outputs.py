"""The files that commands write. An older file is replaced only by a whole one."""

import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from mininet_topos.ownership import create
from netmodel.errors import SluiceError
from netmodel.files.matrices import matrix_files
from netmodel.workloads import Workload
from sluice.networks import SCRIPT, file_in


def files_behind(network: str, workload: Workload) -> list[Path | str | None]:
    """The files that a network's name and a workload stand for."""
    script = SCRIPT.fullmatch(network)
    matrices = matrix_files(workload.matrices) if workload.matrices else []
    return [file_in(network), script[1] if script else None, *matrices]


def is_stream(path: Path) -> bool:
    """Whether something other than a file is there, such as a pipe, which must not be replaced."""
    return path.exists() and not path.is_file()


def check_out(out: Path, inputs: Iterable[Path | str | None]) -> None:
    """Raise `SluiceError` if `out` cannot be written, or is one of the inputs."""
    folder = out.resolve().parent
    can_create = folder.is_dir() and os.access(folder, os.W_OK)
    if out.is_dir() or not (is_stream(out) or can_create):
        raise SluiceError(f"--out: cannot write a file at {out}")
    if out.exists() and any(p and Path(p).exists() and out.samefile(p) for p in inputs):
        raise SluiceError(f"--out: {out} is one of the inputs")


@contextmanager
def replacing(out: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `--out` once the block has ended without an error."""
    try:
        with _drafting(out, create) as file:
            yield file
    except OSError as error:
        raise SluiceError(f"--out: cannot write {out}: {error.strerror}") from None


def write_private(path: Path, data: bytes) -> None:
    """Write a file that only its owner can read."""
    try:
        with _drafting(path, _create_private) as file:
            file.write(data)
    except OSError as error:
        raise SluiceError(f"cannot write {path}: {error.strerror}") from None


def _create_private(path: Path) -> BinaryIO:
    return os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")


@contextmanager
def _drafting(path: Path, create_draft: Callable[[Path], BinaryIO]) -> Iterator[BinaryIO]:
    if is_stream(path):
        with path.open("wb") as stream:
            yield stream
        return
    target = path.resolve()
    draft = target.with_name(f".sluice-{secrets.token_hex(8)}")
    try:
        with create_draft(draft) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
