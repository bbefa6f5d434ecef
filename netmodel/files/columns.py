"""Map flat names, such as column headers and record keys, to a model's nested fields."""

import ast
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, get_args, get_origin

from netmodel.errors import InputError
from netmodel.fields import Model
from netmodel.files.text import notice
from netmodel.files.values import bare, field_name, field_types, scale_of
from netmodel.labels import read_labels

_ITEM = re.compile(r"""(["'])(.+?)\1(?![^\s,;])|([^\s,;]+)""")
_LONGEST_LITERAL = 200_000
#: What other tools call the fields of a request.
_ALIASES = {
    "source": ("src", "from", "origin"),
    "destinations": ("destination", "dst", "dest", "to", "target", "targets"),
    "mbps": ("bandwidth", "bw", "rate"),
    "protocol": ("proto",),
    "src_port": ("sport",),
    "dst_port": ("dport",),
}
#: What may stand before a unit for these fields.
_STEMS = {"mbps": _ALIASES["mbps"], "megabytes": ("size",)}
#: How the name of a field ends if it has a unit.
_AMOUNTS = "mbps", "_ms", "_s", "megabytes"
#: A header with a unit. Its groups are the stem, a unit in brackets, and a unit as the last word.
_UNIT = re.compile(
    r"(?:(.+?)(?:[ _]in)?[ _]*)?(?:[(\[] *([^\W\d][\w/]*) *[)\]]|(?<![^ _])([^\W\d_][^\s_]*))"
)
_LONGEST_HEADER = 64
_LABEL = re.compile(r"labels?\.(.+)", re.IGNORECASE)


class Column(NamedTuple):
    """A model's field. `parents` is the path of the fields in which it is nested."""

    parents: tuple[str, ...]
    field: str
    kind: Any
    #: The unit of its bare numbers, if its header gives one.
    unit: str = ""

    def put(self, data: dict[str, Any], value: Any) -> None:
        """Set the field in `data`. Text is parsed if the field is a list or a nested model."""
        for parent in self.parents:
            if not isinstance(data := data.setdefault(parent, {}), dict):
                raise InputError.at(parent, "must be an object of named fields")
        if self.unit and str(value)[-1:].isdigit():
            value = f"{value} {self.unit}"
        if isinstance(value, str) and get_origin(self.kind) is dict:
            value = _labels_in(value)
        if isinstance(value, str) and (get_origin(self.kind) is tuple or _is_model(self.kind)):
            value = self._unfold(value)
        if isinstance(value, dict) and isinstance(earlier := data.get(self.field, {}), dict):
            for name in earlier.keys() & value.keys():
                raise InputError.at((self.field, name), "is given twice")
            data[self.field] = earlier | {k: v for k, v in value.items() if v is not None}
        elif data.setdefault(self.field, value) is not value:
            raise InputError.at((*self.parents, self.field), "is given twice")

    def _unfold(self, text: str) -> Any:
        if (literal := _literal(text)) is not None:
            return literal
        if _is_model(self.kind):
            return text
        items = [quoted or word for _, quoted, word in _ITEM.findall(text)]
        if get_origin(bare(get_args(self.kind)[0])) is tuple:  # links, whose names come in twos
            return [items[i : i + 2] for i in range(0, len(items), 2)]
        return items


def _literal(text: str) -> Any:
    """The list or the object that a text spells as Python does; None if it spells neither."""
    if text.startswith(("[", "(", "{")) and len(text) < _LONGEST_LITERAL:
        with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            return _plain(ast.literal_eval(text))
    return None


def _labels_in(text: str) -> Any:
    if (literal := _literal(text)) is not None:
        return literal
    try:
        return read_labels(pair for pair in re.split("[,;]", text) if pair.strip())
    except ValueError as error:
        raise InputError.at("labels", str(error)) from None


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


def _is_model(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Model)


@cache
def columns_of(model: type[Model]) -> dict[str, Column]:
    """Each field by its names: `match.protocol`, `match_protocol` and `protocol`."""
    found: dict[str, Column] = {}
    for column in _walk(model):
        path = (*column.parents, column.field)
        short = [] if "avoid" in column.parents else [column.field]
        found |= dict.fromkeys([*short, ".".join(path), "_".join(path)], column)
    return found


def _walk(model: type[Model], parents: tuple[str, ...] = ()) -> Iterator[Column]:
    for name, kind in field_types(model).items():
        yield Column(parents, name, kind)
        if _is_model(kind):
            yield from _walk(kind, (*parents, name))


def column_for(name: str, model: type[Model], tell: bool = True) -> Column | None:
    """The field that a header or a key means, if any."""
    known = columns_of(model)
    header, name = name.strip(), field_name(name)
    if "labels" in known and (label := _LABEL.fullmatch(header)):
        return Column(("labels",), label[1], str)
    if name in known:
        return known[name]
    for field, aliases in _ALIASES.items():
        if name in aliases and field in known:
            if tell and field == "mbps":
                notice(f"{name} is read as Mbit/s, where it has no unit of its own")
            return known[field]
    return _with_unit(header, known)


def _with_unit(header: str, known: dict[str, Column]) -> Column | None:
    """The field of a header such as `Bandwidth (kbps)` or `max_delay_us`, with that unit."""
    if len(header) > _LONGEST_HEADER:
        return None
    found = _UNIT.fullmatch(header)
    if not found:
        return None
    before, in_brackets, last_word = found.groups()
    unit = in_brackets or last_word
    stem = field_name(before or "rate")
    stem = re.sub(r"(?<=_)(bandwidth|bw|rate)$", "mbps", stem)
    names = [field for field, aliases in _STEMS.items() if stem in aliases]
    for name in (*names, stem, f"{stem}_ms", f"{stem}_s", f"{stem}_mbps"):
        is_amount = name in known and name.endswith(_AMOUNTS)
        # In brackets it is a unit for certain, so one that cannot be used is an error later.
        if is_amount and (in_brackets or scale_of(name, unit)):
            return known[name]._replace(unit=unit)
    return None


def nested(record: Any, model: type[Model]) -> Any:
    """A record whose keys may be flat, in the shape of a model. A null leaves its field out."""
    if not isinstance(record, dict):
        return record
    data: dict[str, Any] = {}
    for key, value in record.items():
        if (column := column_for(key, model)) is None:
            data[key] = value  # for the model to refuse
        elif value is not None:
            column.put(data, value)
    return data
