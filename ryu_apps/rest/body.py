"""Parsing a JSON body within limits. The cheapest checks come first."""

import json
from codecs import BOM_UTF8
from itertools import accumulate
from typing import Any

from netmodel.api import MAX_BATCH
from netmodel.errors import InputError, shorten
from netmodel.fields import Model
from netmodel.request import MAX_CHAIN, MAX_DESTINATIONS
from ryu_apps.framework import off_hub
from ryu_apps.rest.errors import HttpError

MAX_DEPTH = 32
MAX_VALUES = 500_000
MAX_FIELDS = 64
#: A larger body is parsed in a native thread, so that switches are served meanwhile.
_SMALL_BYTES = 64 * 1024
_MOST_DIGITS = 30
_MOST_ITEMS = {"destinations": MAX_DESTINATIONS, "chain": MAX_CHAIN}
_STEP = dict(zip(b"[{]}", (1, 1, -1, -1), strict=True))
_NOT_BRACKETS = bytes(set(range(256)) - set(_STEP))


def parse_body(raw: bytes, model: type[Model]) -> Model:
    """The validated body."""
    if len(raw) <= _SMALL_BYTES:
        return _parse(raw, model)
    return off_hub(_parse, raw, model)


def _parse(raw: bytes, model: type[Model]) -> Model:
    # A short body with few brackets can be neither too deep nor too full.
    if len(raw) > MAX_VALUES or raw.count(b"[") + raw.count(b"{") > MAX_DEPTH:
        _check_shape(raw)
    try:
        data = _DECODER.decode(raw.removeprefix(BOM_UTF8).decode())
    except InputError:
        raise
    except ValueError as error:
        raise HttpError(400, f"the body is not JSON: {error}") from None
    return model.parse(data)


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


_DECODER = json.JSONDecoder(object_pairs_hook=_object, parse_int=_integer)
