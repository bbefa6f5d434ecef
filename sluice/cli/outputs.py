"""The file of `--out`: checked before the work begins, and replaced only by a whole one."""

import os
import secrets
from collections.abc import Iterable, Iterator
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


def check_out(out: Path, inputs: Iterable[Path | str | None]) -> None:
    """Raise `SluiceError` if `out` cannot be written, or is one of the inputs."""
    folder = out.resolve().parent
    is_stream = out.exists() and not out.is_file()
    if out.is_dir() or not (is_stream or (folder.is_dir() and os.access(folder, os.W_OK))):
        raise SluiceError(f"--out: cannot write a file at {out}")
    if out.exists() and any(p and Path(p).exists() and out.samefile(p) for p in inputs):
        raise SluiceError(f"--out: {out} is one of the inputs")


@contextmanager
def replacing(out: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `out` once the block has ended without an error."""
    target = out.resolve()
    draft = target.with_name(f".sluice-{secrets.token_hex(8)}")
    try:
        if out.exists() and not out.is_file():  # a pipe or a device must stay what it is
            with out.open("wb") as stream:
                yield stream
            return
        try:
            with create(draft) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise SluiceError(f"--out: cannot write {out}: {error.strerror}") from None
