"""A released version of Sluice, taken from git, to run beside today's."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from netmodel.errors import SluiceError

COMMIT = "3182d7d"

_WARM_UP = "import algorithms.engine as engine; engine.warm_up(); print(engine.__file__)"


@contextmanager
def exported(commit: str = COMMIT) -> Iterator[Path]:
    """A temporary folder with the files of a release, and their kernels compiled."""
    checkout = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", commit], cwd=checkout, capture_output=True)
    if archive.returncode:
        why = archive.stderr.decode(errors="replace").strip()
        raise SluiceError(f"cannot export {commit} ({why}); use a clone with the full history")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
        with running_from(folder):
            found = subprocess.check_output([sys.executable, "-c", _WARM_UP], text=True).strip()
        assert Path(found).is_relative_to(folder), f"{found} is imported instead"
        yield folder


@contextmanager
def running_from(folder: Path) -> Iterator[None]:
    """Python processes that start meanwhile, and their children, import Sluice from a folder."""
    # Without a safe path, `python -m` would prefer the checkout that it is started in.
    with patch.dict(os.environ, PYTHONPATH=str(folder), PYTHONSAFEPATH="1"):
        yield
