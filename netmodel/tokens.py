"""Bearer tokens, as the controller and its client read them."""

import os
import re
from pathlib import Path

from netmodel.errors import SluiceError

TOKEN_VARIABLE = "SLUICE_TOKEN"
READ_TOKEN_VARIABLE = "SLUICE_READ_TOKEN"

_LONGEST = 512
#: The characters are those that RFC 6750 allows.
_TOKEN = re.compile(rf"[\w.~+/=-]{{16,{_LONGEST}}}", re.ASCII)


def checked_token(text: str, source: str) -> str:
    """A token without the space around it. The error never repeats the text, which is secret."""
    if not _TOKEN.fullmatch(token := text.strip()):
        raise SluiceError(
            f"{source}: a token is 16 to {_LONGEST} letters, digits or any of -._~+/=; "
            "make one with `openssl rand -hex 32`"
        )
    return token


def read_token(path: Path | None, flag: str, variable: str) -> str | None:
    """The token in a file if one is named, or else in an environment variable, if that is set."""
    if path is None:
        return checked_token(text, variable) if (text := os.environ.get(variable)) else None
    try:
        with path.open(encoding="ascii", errors="replace") as file:
            return checked_token(file.read(2 * _LONGEST), flag)
    except OSError as error:
        raise SluiceError(f"{flag}: cannot read {path}: {error.strerror}") from None
