"""From a user's file to text, and from a fault in it to a message that names the file."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from netmodel.errors import SluiceError

_XML_ENCODING = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_MARKS = (  # UTF-32 first, since its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)


def read_text(path: Path, fallback: str | None = None) -> str:
    """A file's text with `\\n` line ends: UTF-8 unless it says otherwise, or else `fallback`."""
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    encoding = _stated_encoding(data) or "UTF-8"
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"line 1: unknown encoding {encoding}") from None
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ValueError(f"line {line}: not {encoding} text; save it as UTF-8") from None
        text = data.decode(fallback)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _stated_encoding(data: bytes) -> str | None:
    if declared := _XML_ENCODING.match(data):
        return declared[1].decode()
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever is wrong with the file as a `SluiceError` that begins with its path."""
    try:
        yield
    except OSError as error:
        raise SluiceError(f"{path}: {error.strerror}") from None
    except RecursionError:
        raise SluiceError(f"{path}: nested too deeply") from None
    except ValueError as error:
        raise SluiceError(f"{path}: {error}") from None
