"""Convert values as people write them, such as `10 Gbps` or `yes`, to a model's field types."""

import re
from decimal import Decimal
from functools import cache
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from netmodel.errors import InputError, Location, quote
from netmodel.fields import Model
from netmodel.files.text import notice
from netmodel.functions import KINDS, Function
from netmodel.network import Link, Switch
from netmodel.ports import read_ports

_NUMBER = re.compile(r"([+-]?(?:\d[\d.,_]*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*([^\W\d][\w/]*|%)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_RATE = re.compile(r"(?i:([kmgt]?))(?:(B(?:ps|/s))|(?i:bps|b/s|bits?(?:/s)?))?")
_PREFIXES = {"": "1e-6", "k": "1e-3", "m": "1", "g": "1e3", "t": "1e6"}
_SECONDS = {
    "ns": "1e-9",
    "us": "1e-6",
    "μs": "1e-6",
    "ms": "1e-3",
    "s": "1",
    "sec": "1",
    "min": "60",
    "h": "3600",
}
_BYTES = {"kb": "1e-3", "mb": "1", "gb": "1e3", "tb": "1e6"}
_HERTZ = {"khz": "1e-3", "mhz": "1", "ghz": "1e3"}
_MININET_WORDS = {"bw": "mbps", "delay": "delay_ms"}
_TRUTHS = dict.fromkeys(("true", "yes", "y", "on", "1"), True)
_TRUTHS |= dict.fromkeys(("false", "no", "n", "off", "0"), False)


def field_name(key: str) -> str:
    """A header or a key in the spelling of the models: `Delay ms` is `delay_ms`."""
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def bare(annotation: Any) -> Any:
    """A type without its constraints and its `| None`."""
    if get_origin(annotation) in (Annotated, Union, UnionType):
        return bare(next(a for a in get_args(annotation) if a is not type(None)))
    return annotation


@cache
def field_types(model: type[Model]) -> dict[str, Any]:
    """The bare type of each field."""
    return {name: bare(field.annotation) for name, field in model.model_fields.items()}


def normalise(value: Any, kind: Any, at: Location = (), point_groups: bool = False) -> Any:
    """`value` as the type `kind`. What cannot be converted is left for the model to refuse.

    `point_groups` means that a point may separate thousands, so `1.000` is refused as ambiguous.
    """
    if kind is Switch and type(value) in (str, int):
        value = {"name": value}
    if isinstance(value, dict) and isinstance(kind, type) and issubclass(kind, Model):
        return _fields(value, kind, at, point_groups)
    if isinstance(value, dict) and at[-1:] == ("labels",):
        return {name: _label_value(item) for name, item in value.items()}
    if isinstance(value, list) and get_origin(kind) is tuple:
        item = bare(get_args(kind)[0])
        return [normalise(v, item, (*at, i), point_groups) for i, v in enumerate(value)]
    if type(value) is float and kind in (int, str) and value.is_integer():
        value = int(value)  # pandas makes floats of a column that has a gap
    if kind is str:
        return str(value) if type(value) is int else value
    if not isinstance(value, str):
        return value
    if at[-1:] in (("src_port",), ("dst_port",)) and re.search(r"\d\s*[-–:]|\.\.", value):
        return read_ports(value)
    if kind in (int, float):
        return _number(value.strip(), kind, at, point_groups)
    if kind is bool:
        return _TRUTHS.get(field_name(value), value)
    if get_origin(kind) is Literal and field_name(value) in get_args(kind):
        return field_name(value)
    return value


def _label_value(value: Any) -> Any:
    """A label is text, though YAML or a workbook has read it as something else."""
    if isinstance(value, bool):
        return str(value).lower()
    return normalise(value, str)


def _fields(given: dict[str, Any], model: type[Model], at: Location, groups: bool) -> Any:
    types = field_types(model)
    data: dict[str, Any] = {}
    for key, value in given.items():
        name = key if key in types or field_name(key) not in types else field_name(key)
        if model is Link and field_name(key) in _MININET_WORDS:
            name = _MININET_WORDS[field_name(key)]
            if name == "delay_ms" and str(value)[-1:].isdigit():
                raise InputError.at((*at, key), f"needs a unit, as in {value}ms")
        if name in data:
            raise InputError.at((*at, name), "is given twice")
        if key[:1].isdigit() and value in (None, ""):
            raise InputError.at(at, f"a comma cuts off {quote(key)}; write 1.5, not 1,5")
        data[name] = normalise(value, types.get(name), (*at, name), groups)
    if model is Function and "config" in data:
        behaviour = KINDS.get(str(data.get("kind") or data.get("name")))
        data["config"] = normalise(data["config"], behaviour, (*at, "config"))
    return data


def _number(text: str, kind: type, at: Location, point_groups: bool) -> Any:
    field = next((part for part in reversed(at) if isinstance(part, str)), "")
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", text):
        return int(text, 16)
    if field == "dpid" and re.fullmatch(r"[0-9a-fA-F]{16}", digits := text.replace(":", "")):
        return int(digits, 16)  # as Mininet, Ryu and ovs-ofctl print it
    if len(text) > 64 or not (found := _NUMBER.fullmatch(text)):
        return text
    digits, unit = found.groups()
    if (mark := _THOUSANDS.fullmatch(digits)) and (mark[1] == "," or point_groups):
        raise InputError.at(at, f"{quote(text)} is ambiguous; {either_way(digits, point_groups)}")
    if re.fullmatch(r"0+[1-9]\d+", digits):
        if field == "dpid":
            raise InputError.at(
                at, f"{quote(text)} is ambiguous; write 0x{digits} or {int(digits)}"
            )
        notice(f"{field}: {digits} is read as decimal {int(digits)}")
    scale = scale_of(field, unit) if unit else Decimal(1)
    if scale is None:
        raise InputError.at(at, f"cannot use the unit in {quote(text)}")
    try:
        number = Decimal(digits.replace(",", ".")) * scale
    except ArithmeticError:
        return text
    return int(number) if kind is int and number == int(number) else float(number)


def either_way(digits: str, point_groups: bool) -> str:
    """How to write a number such as 3,600 so that it has one meaning."""
    whole, part = re.split("[.,]", digits)
    fraction = part.rstrip("0")
    if fraction == part and point_groups:
        return f"write {whole}{part}, or for a fraction add a zero: {digits}0"
    as_decimal = f"{whole}.{fraction}" if fraction else whole
    return f"write {whole}{part} or {as_decimal}"


def scale_of(field: str, unit: str) -> Decimal | None:
    """How many of the field's own unit, which ends its name, make one `unit`."""
    own, folded = field.rpartition("_")[2], unit.casefold()
    if own == "mbps" and (rate := _RATE.fullmatch(unit)):
        if rate[2]:
            notice(f"{field}: {unit} is read as bytes, of 8 bits each")
        if rate[2] or not unit.endswith(("BPS", "B/S")):  # all capitals could be bits or bytes
            return Decimal(_PREFIXES[rate[1].lower()]) * (8 if rate[2] else 1)
    if own in ("ms", "s") and folded in _SECONDS:
        return Decimal(_SECONDS[folded]) / Decimal(_SECONDS[own])
    if own == "megabytes" and folded in _BYTES and not unit.endswith("b"):  # which may be bits
        return Decimal(_BYTES[folded])
    if own == "mhz" and folded in _HERTZ:
        return Decimal(_HERTZ[folded])
    return Decimal("0.01") if unit == "%" and own in ("probability", "reliability") else None
