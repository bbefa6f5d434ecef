"""Read link speeds and delays from a graph's attributes, with a notice for each assumption."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

from pydantic import model_validator

from netmodel.errors import InputError, quote, unknown
from netmodel.fields import Mbps, Milliseconds, Model
from netmodel.files.speeds import spelled_mbps
from netmodel.files.text import notice
from netmodel.files.values import normalise, scale_of
from netmodel.network import Link, Network

FIBRE_KM_PER_MS = 200
#: A bare speed this high would be 10 Tbit/s in Mbit/s, so its attribute is taken to be in bit/s.
_SURELY_BITS = 10_000_000
_KM = {"km": 1, "m": 0.001, "mi": 1.609344, "miles": 1.609344}
_GAPS = ("", "nan", "none", "null", "n/a", "na", "-")
_VALUE = re.compile(r"([+-]?[\d.,_]+(?:[eE][+-]?\d+)?)\s*(.*)", re.DOTALL)
#: Free text, in which the Topology Zoo often names a speed.
_LABELS = ("linklabel", "linktype")
#: An attribute that names its unit: `latency_ms`, `Capacity (Gbps)`.
_WITH_UNIT = re.compile(r"(.+?)[ _(\[]+([kmgt]?(?:bps|bit/s)|[mu]s|km)[)\]]?", re.IGNORECASE)
_LOOKALIKE = re.compile(
    r"speed|band|bw|capa|cap(?![a-z])|(?<![a-z])rate|[at]rate|bps|throughput|weight"
    r"|delay|latenc|rtt|dist|length|(?<![a-z])(km|ms)$"
)


class Measure(NamedTuple):
    """How to read one link quantity, speed or delay, from the attributes of edges."""

    noun: str
    field: str
    unit: str
    #: The attributes that are tried, in order, with the unit of a bare number.
    attributes: dict[str, str]
    #: The attributes whose unit is known, so that no notice is needed.
    certain: tuple[str, ...]

    def per(self, unit: str) -> float | None:
        """How many of `unit` make one of the field's own. A distance stands for a delay."""
        if self is DELAY and unit.lower() in _KM:
            return FIBRE_KM_PER_MS / _KM[unit.lower()]
        scale = scale_of(self.field, unit) if unit else None
        return None if scale is None else float(1 / scale)


SPEED = Measure(
    "speed",
    "mbps",
    "Mbit/s",
    {"mbps": "Mbit/s", "linkspeedraw": "bit/s", "linkspeed": "Mbit/s"}
    | dict.fromkeys(("bandwidth", "capacity", "speed", "bw", *_LABELS), "Mbit/s"),
    ("mbps", "linkspeedraw"),
)
DELAY = Measure(
    "delay",
    "delay_ms",
    "ms",
    dict.fromkeys(("delay_ms", "delay", "latency"), "ms")
    | dict.fromkeys(("dist", "distance", "length", "km"), "km"),
    ("delay_ms", "km"),
)


class Hints(Model):
    """What the user says of a file: which attribute, in which unit, and what if it is missing."""

    speed: str | None = None
    speed_unit: str | None = None
    default_mbps: Mbps = Link.model_fields["mbps"].default
    delay: str | None = None
    delay_unit: str | None = None
    default_delay_ms: Milliseconds = Link.model_fields["delay_ms"].default

    @model_validator(mode="after")
    def _check(self) -> Self:
        for measure, units in (SPEED, "bps, kbps, Mbps or Gbps"), (DELAY, "us, ms, s or km"):
            unit = getattr(self, name := f"{measure.noun}_unit")
            if unit is not None and measure.per(unit) is None:
                raise InputError.at(name, f"must be such as {units}, not {quote(unit)}")
        return self

    def tell_default(self, measure: Measure, lacking: int, total: int) -> None:
        """Give notice that `lacking` of `total` links get the default."""
        if lacking:
            s, default = "s" * (lacking == 1), getattr(self, name := f"default_{measure.field}")
            notice(
                f"{lacking:,} of {total:,} links give{s} no {measure.noun}, and count{s} as"
                f" {default:.10g} {measure.unit}" + f" ({name})" * (name in self.model_fields_set)
            )

    def applied_to(self, network: Network) -> Network:
        """Apply the default speed and delay to a network that was not read from a graph file."""
        for name in sorted(self.model_fields_set - {"default_mbps", "default_delay_ms"}):
            raise InputError.at(name, "is for graph files, whose edges have attributes")
        links = network.links
        for measure in SPEED, DELAY:
            field, name = measure.field, f"default_{measure.field}"
            lacking = sum(field not in link.model_fields_set for link in links)
            self.tell_default(measure, lacking, len(links))
            if name in self.model_fields_set:
                default = {field: getattr(self, name)}
                links = tuple(Link.parse(default | k.model_dump(exclude_unset=True)) for k in links)
        if links is network.links:
            return network
        given = {name: getattr(network, name) for name in network.model_fields_set}
        return Network.parse(given | {"links": links})


class _Value(NamedTuple):
    attribute: str
    number: float
    #: Whether the number had no unit, and must still be scaled by its attribute's.
    bare: bool


class Reader:
    """Reads a measure from all the edges of a file at once, so that an attribute has one unit."""

    def __init__(self, hints: Hints, spellings: Mapping[str, str], units: Mapping[str, str]):
        """`spellings` maps lower-case attribute names to the file's; `units` is `Graph.units`."""
        self._hints, self._spellings, self._units = hints, spellings, units
        self._used: set[str] = set()

    def read(
        self, measure: Measure, edges: Sequence[tuple[str, str, dict[str, str]]]
    ) -> list[float | None]:
        """The value of each edge, given its ends and its attributes in lower case."""
        names, values = self._candidates(measure), []
        for source, target, given in edges:
            try:
                values.append(self._value(measure, names, given))
            except ValueError as error:
                raise ValueError(f"edge from {quote(source)} to {quote(target)}: {error}") from None
        per = {
            name: self._per(measure, name, numbers)
            for name in names
            if (numbers := [v.number for v in values if v and v.bare and v.attribute == name])
        }
        return [v.number / (per[v.attribute] if v.bare else 1) if v else None for v in values]

    def tell_unused(self, edges: Sequence[dict[str, str]]) -> None:
        """Name the attributes that look like a speed or a delay, and gave neither."""
        if self._used & {"linkspeedraw", "linkspeed"}:  # the Topology Zoo gives both for one speed
            self._used |= {"linkspeed", "linkspeedunits"}
        unused = {name for name in self._spellings if _LOOKALIKE.search(name)} - self._used
        counts = Counter(n for given in edges for n in given if n in unused and given[n].strip())
        for name, count in counts.items():
            spelled = quote(self._spellings[name])
            notice(f"the attribute {spelled} is not used ({_edges(count)}); see speed= and delay=")

    def _candidates(self, measure: Measure) -> list[str]:
        if (named := getattr(self._hints, measure.noun)) is None:
            taken = (self._hints.speed or "").lower(), (self._hints.delay or "").lower()
            names = [n for n in measure.attributes if n in self._spellings]
            names += [
                n for n in self._spellings if self._split(measure, n)[0] in measure.attributes
            ]
            return [n for n in dict.fromkeys(names) if n not in taken]
        if named.lower() not in (*self._spellings, "none"):
            known = list(self._spellings.values())
            raise InputError.at(measure.noun, unknown("attribute", named, known))
        return [named.lower()]

    def _split(self, measure: Measure, name: str) -> tuple[str, str | None]:
        """An attribute's name without the unit that ends it, and that unit."""
        found = _WITH_UNIT.fullmatch(self._spellings[name])
        return (found[1].lower(), found[2]) if found and measure.per(found[2]) else (name, None)

    def _value(self, measure: Measure, names: list[str], given: dict[str, str]) -> _Value | None:
        for name in names:
            if (text := given.get(name, "").strip()).lower() in _GAPS:
                continue
            self._used.add(name)
            if name == "linkspeed":
                text += given.get("linkspeedunits", "")
            if name in _LABELS:
                number, bare = spelled_mbps(text) or 0, False
            else:
                number, bare = _number(measure, self._spellings[name], text)
            if number or measure is DELAY:  # files put a speed of 0 for one that is not known
                return _Value(name, number, bare)
        return None

    def _per(self, measure: Measure, name: str, numbers: list[float]) -> float:
        unit = (
            getattr(self._hints, option := f"{measure.noun}_unit") or self._split(measure, name)[1]
        )
        if unit is None:
            unit = self._units.get(name) or measure.attributes.get(name, measure.unit)
            if name not in measure.certain:
                if unit == SPEED.unit and max(numbers) >= _SURELY_BITS:
                    unit = "bit/s"
                notice(
                    f"{quote(self._spellings[name])} has no unit, and is read as {unit}"
                    f" ({_edges(len(numbers))}); {option}= names another"
                )
        return measure.per(unit) or 1


def _number(measure: Measure, attribute: str, text: str) -> tuple[float, bool]:
    """A text's number, and whether it had no unit. With one, it is converted to the measure's."""
    if found := _VALUE.fullmatch(text):
        number, unit = normalise(found[1], float, (attribute,)), found[2]
        if isinstance(number, float) and 0 <= number < math.inf:
            if not unit:
                return number, True
            if (per := measure.per(unit)) is not None:
                return number / per, False
    if measure is SPEED and not text.startswith("-") and (mbps := spelled_mbps(text)):
        return mbps, False
    example = f"such as 10 or 10 {measure.unit}"
    raise InputError.at(attribute, f"must be a {measure.noun} {example}, not {quote(text)}")


def _edges(count: int) -> str:
    return f"{count:,} edge{'s' * (count != 1)}"
