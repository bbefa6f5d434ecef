"""Reads all that a store holds, and refuses it whole if any part cannot be used."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter

from netmodel.functions import Function
from netmodel.placement import Part
from ryu_apps.core.history import Story
from ryu_apps.core.records import Record, Released
from ryu_apps.store import schema
from ryu_apps.store.history import decode_story
from ryu_apps.store.requests import decode, decode_expiry

_SWITCH, _COUNTERS = TypeAdapter(schema.StoredSwitch), TypeAdapter(schema.StoredCounters)
_DRAINED, _PRICES = TypeAdapter(frozenset[Part]), TypeAdapter(dict[str, Any])


@dataclass
class Contents:
    """A store's values, decoded. Records are in the order of their admission."""

    values: Mapping[str, bytes]
    records: list[Record] = field(default_factory=list)
    expired: list[Released] = field(default_factory=list)
    stories: dict[str, Story] = field(default_factory=dict)
    switches: dict[str, schema.StoredSwitch] = field(default_factory=dict)
    last_serial: int = 0
    last_instance: int = 0
    drained: frozenset[Part] = frozenset()
    prices: dict[str, Any] | None = None


def read(values: Mapping[str, bytes], catalogue: Mapping[str, Function]) -> Contents:
    """Decode every value, or raise `StoreError`."""
    contents, serials = Contents(values), set()
    for key, value in values.items():
        if key.startswith(schema.REQUEST):
            record = decode(key, value, catalogue)
            if record.circuit.serial in serials and (record.circuit.serial or not record.scheduled):
                raise schema.corrupt(key, "another request has its serial")
            serials.add(record.circuit.serial)
            contents.records.append(record)
        elif key.startswith(schema.EXPIRED):
            contents.expired.append(decode_expiry(key, value))
        elif key.startswith(schema.STORY):
            contents.stories[key.removeprefix(schema.STORY)] = decode_story(key, value)
        elif key.startswith(schema.SWITCH):
            contents.switches[key.removeprefix(schema.SWITCH)] = schema.parse(_SWITCH, key, value)
        elif key == schema.COUNTERS:
            counters = schema.parse(_COUNTERS, key, value)
            contents.last_serial, contents.last_instance = counters["serial"], counters["instance"]
        elif key == schema.DRAINED:
            contents.drained = schema.parse(_DRAINED, key, value)
        elif key == schema.PRICES:
            contents.prices = schema.parse(_PRICES, key, value)
        else:
            raise schema.corrupt(key, "no such key is known")
    contents.records.sort(key=lambda record: record.created_at)
    contents.expired.sort(key=lambda record: record.window.end)
    return contents
