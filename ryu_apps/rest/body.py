"""Reading a JSON body within limits. The cheapest checks come first."""

import json
from itertools import accumulate
from typing import Any

from webob import Request

from netmodel.api import MAX_BATCH
from netmodel.errors import InputError, shorten
from netmodel.fields import Model
from netmodel.request import MAX_CHAIN, MAX_DESTINATIONS
from ryu_apps.framework import off_hub, time_limit
from ryu_apps.rest.errors import HttpError

MAX_BODY_BYTES = 8 * 1024 * 1024
MAX_DEPTH = 32
MAX_VALUES = 500_000
MAX_FIELDS = 64
_BODY_S = 30
#: A larger body is parsed in a native thread, so that switches are served meanwhile.
_SMALL_BYTES = 64 * 1024
_MOST_DIGITS = 30
_MOST_ITEMS = {"destinations": MAX_DESTINATIONS, "chain": MAX_CHAIN}
_STEP = dict(zip(b"[{]}", (1, 1, -1, -1), strict=True))
_NOT_BRACKETS = bytes(set(range(256)) - set(_STEP))


def framing_error(request: Request) -> HttpError | None:
    """Why a body must not be read at all, even to skip it."""
    if "Transfer-Encoding" in request.headers:  # the server would buffer a chunk header of any size
        return HttpError(411, "the body needs a Content-Length")
    if (request.content_length or 0) > MAX_BODY_BYTES:
        return HttpError(413, f"the body is over {MAX_BODY_BYTES} bytes")
    return None


def read_body(request: Request, model: type[Model]) -> Model:
    """The validated body of a call that has no `framing_error`."""
    try:
        with time_limit(_BODY_S):
            raw = request.environ["wsgi.input"].read(request.content_length or 0)
    except TimeoutError:
        raise HttpError(408, f"the body took over {_BODY_S} s", Connection="close") from None
    except OSError:
        raise HttpError(400, "the body was cut short", Connection="close") from None

    def parse() -> Model | Exception:
        try:
            return model.parse(_decode(raw))
        except (HttpError, InputError) as error:  # the thread pool would print its traceback
            return error

    body = parse() if len(raw) <= _SMALL_BYTES else off_hub(parse)
    if isinstance(body, Exception):
        raise body
    return body


def _decode(raw: bytes) -> Any:
    _check_shape(raw)
    try:
        return json.loads(raw.decode("utf-8-sig"), object_pairs_hook=_object, parse_int=_integer)
    except InputError:
        raise
    except ValueError as error:
        raise HttpError(400, f"the body is not JSON: {error}") from None


def _check_shape(raw: bytes) -> None:
    """Measure a body by its punctuation, without building any of it."""
    too_many = HttpError(413, f"the body has over {MAX_VALUES} values")
    unescaped = raw.replace(b"\\\\", b"").replace(b'\\"', b"")
    if unescaped.count(b'"') > 4 * MAX_VALUES:  # a quoted name and a quoted value
        raise too_many
    outside_strings = b"".join(unescaped.split(b'"')[::2])
    brackets = outside_strings.translate(None, _NOT_BRACKETS)
    if max(outside_strings.count(b",") + 1, len(brackets) // 2) > MAX_VALUES:
        raise too_many
    if any(depth > MAX_DEPTH for depth in accumulate(map(_STEP.__getitem__, brackets))):
        raise HttpError(400, f"the body is nested over {MAX_DEPTH} deep")


def _integer(text: str) -> int | float:
    """A huge integer is slow to convert. As a float, it is refused by its field like any other."""
    return int(text) if len(text) <= _MOST_DIGITS else float(text)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise InputError.at(shorten(name), "is given twice")
        if len(fields) == MAX_FIELDS:
            raise InputError.at(shorten(name), f"an object may have at most {MAX_FIELDS} fields")
        # The models find a list too long only after they have validated its items.
        if isinstance(value, list) and len(value) > MAX_BATCH:
            most = _MOST_ITEMS.get(name, MAX_BATCH)
            raise InputError.at(shorten(name), f"must have at most {most} items, not {len(value)}")
        fields[name] = value
    return fields
