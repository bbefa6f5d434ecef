"""A client's own names and values on a request, to find it by."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, NoReturn

from pydantic import AfterValidator, Field
from pydantic_core import core_schema

from netmodel.errors import quote

MAX_LABELS = 32
#: The label that `sluice apply` puts on the requests of a file, and the one on those of a series.
APPLIED, SERIES = "applied", "series"

_CONTROL = r"\x00-\x1f\x7f-\x9f"
_NAME = rf"[^= {_CONTROL}]"
_NAMES, _VALUES = f"{_NAME}+", f"[^{_CONTROL}]*"
_SELECTORS = f"{_NAMES}(={_VALUES})?"


def _matching(pattern: str, expected: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"must be {expected}, not {quote(text)}")
        return text

    return AfterValidator(check)


LabelName = Annotated[
    str,
    Field(max_length=63, json_schema_extra={"pattern": f"^{_NAMES}$"}),
    _matching(_NAMES, "a name with no `=`, spaces or control characters"),
]
LabelValue = Annotated[
    str,
    Field(max_length=512, json_schema_extra={"pattern": f"^{_VALUES}$"}),
    _matching(_VALUES, "text with no control characters"),
]
Selector = Annotated[
    str,
    Field(max_length=576, json_schema_extra={"pattern": f"^{_SELECTORS}$"}),
    _matching(_SELECTORS, "NAME=VALUE, or a name alone"),
]


class _Frozen(dict[str, str]):
    """Labels that cannot change, so that a request stays frozen and hashable."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("a request's labels cannot be changed in place")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[object, ...]:
        return _Frozen, (dict(self),)

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> core_schema.DictSchema:
        return core_schema.dict_schema()

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


Labels = Annotated[
    dict[LabelName, LabelValue], Field(max_length=MAX_LABELS), AfterValidator(_Frozen)
]
NO_LABELS: dict[str, str] = _Frozen()


def has_labels(labels: Mapping[str, str], selectors: Iterable[str]) -> bool:
    """Whether some labels pass every selector."""
    for selector in selectors:
        name, has_value, value = selector.partition("=")
        if name not in labels or (has_value and labels[name] != value):
            return False
    return True


def read_labels(pairs: Iterable[str]) -> dict[str, str]:
    """Labels from texts such as `team=physics`. Raises `ValueError` for any other text."""
    labels: dict[str, str] = {}
    for pair in pairs:
        name, has_value, value = (part.strip() for part in pair.partition("="))
        if not has_value:
            raise ValueError(f"expected NAME=VALUE, not {quote(pair)}")
        if name in labels:
            raise ValueError(f"{quote(name)} is given twice")
        labels[name] = value
    return labels


def spell_labels(labels: Mapping[str, str]) -> str:
    """Labels on one line."""
    return ", ".join(f"{name}={value}" for name, value in labels.items())
