"""Read and decode a user's file, and report errors and notices under the file's name."""

import codecs
import gc
import logging
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path

from netmodel.errors import SluiceError

MOST_BYTES = 10**9
#: How many bytes at the start of a file are used to detect its format.
START_BYTES = 100_000

_XML_ENCODING = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_MARKS = (  # UTF-32 first, since its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
_NOTICES: ContextVar[dict[str, None] | None] = ContextVar("notices", default=None)
_SPACES = {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\ufeff": ""}


def notice(message: str) -> None:
    """Tell the user of an assumption made about the file being read."""
    if (notices := _NOTICES.get()) is not None:
        notices[message] = None


@contextmanager
def collecting_notices() -> Iterator[dict[str, None]]:
    """Gather the distinct notices, in order, as the keys of a dictionary."""
    notices: dict[str, None] = {}
    token = _NOTICES.set(notices)
    try:
        yield notices
    finally:
        _NOTICES.reset(token)


def plain_spaces(text: str) -> str:
    """Replace non-breaking and thin spaces, drop zero-width ones, and normalize to NFC."""
    for odd, plain in _SPACES.items():
        text = text.replace(odd, plain)
    return unicodedata.normalize("NFC", text)


def check_size(size: int, what: str = "it", most: int = MOST_BYTES, of: str = "a file") -> None:
    """Refuse what is too large to hold in memory."""
    if size > most:
        raise ValueError(f"{what} is over {most // 10**6:,} MB, the limit for {of}")


def read_bytes(path: Path) -> bytes:
    """All of a file or a pipe, unless that is too much."""
    with path.open("rb") as file:
        check_size(os.fstat(file.fileno()).st_size)
        parts, size = [], 0
        while part := file.read(1 << 16):
            check_size(size := size + len(part))
            parts.append(part)
    if parts and parts[0].startswith(b"version https://git-lfs."):
        raise ValueError("this is a Git LFS pointer; `git lfs pull` fetches the file itself")
    return b"".join(parts)


def start_of(data: bytes) -> str:
    """Enough of a file's beginning to tell its format by, in any encoding, without comments."""
    text = data[:START_BYTES].decode(errors="ignore").replace("\0", "").lstrip("\ufeff")
    return re.sub(r"(?m)^[^\S\n]*#.*", "", text.replace("\r\n", "\n").replace("\r", "\n"))


def read_text(path: Path) -> str:
    """A file's text, as `decode` gives it."""
    return decode(read_bytes(path))


def decode(data: bytes, fallback: str | None = None) -> str:
    """Text with `\\n` line ends: UTF-8 unless it says otherwise, or else `fallback`."""
    data = data.removeprefix(codecs.BOM_UTF8)
    encoding = _stated_encoding(data) or "UTF-8"
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"line 1: unknown encoding {encoding}") from None
    except UnicodeDecodeError as error:
        line = len(re.split("\r\n?|\n", data[: error.start].decode(encoding, "replace")))
        named = os.environ.get("SLUICE_ENCODING")
        # Valid non-ASCII UTF-8 before the error means a damaged file, not another encoding.
        fallback = named or (fallback if data[: error.start].isascii() else None)
        advice = "save it as UTF-8, or name its encoding, as in SLUICE_ENCODING=cp1252"
        if fallback is None or encoding != "UTF-8":
            raise ValueError(f"line {line}: not {encoding} text; {advice}") from None
        try:
            text = data.decode(fallback)
        except (LookupError, UnicodeError):
            raise ValueError(f"line {line}: neither UTF-8 nor {fallback}; {advice}") from None
        notice(
            f"line {line}: not UTF-8, so the file is read as {fallback}"
            + "; SLUICE_ENCODING names another" * (not named)
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _stated_encoding(data: bytes) -> str | None:
    if declared := _XML_ENCODING.match(data):
        return declared[1].decode()
    if marked := next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None):
        return marked
    # With no mark, UTF-16 shows in the zero byte of every ASCII character.
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) * 4 > len(data[:400]):
        return "UTF-16-LE" if odd > even else "UTF-16-BE"
    return None


@lru_cache(maxsize=1024)
def _warn_once(message: str) -> None:
    logging.getLogger(__name__).warning("%s", message)


@contextmanager
def _no_collection() -> Iterator[None]:
    """Pause the garbage collector: parsed data has no cycles, and scanning it is slow."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Say which part of a file a fault is in."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{subject}: {error}") from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever is wrong with the file as a `SluiceError` that begins with its path."""
    try:
        with collecting_notices() as notices, _no_collection():
            yield
        for message in notices:
            if _NOTICES.get() is None:
                _warn_once(f"{path}: {message}")
            notice(f"{path}: {message}")
    except OSError as error:
        raise SluiceError(f"{path}: {error.strerror}") from None
    except RecursionError:
        raise SluiceError(f"{path}: nested too deeply") from None
    except ValueError as error:
        raise SluiceError(f"{path}: {error}") from None
