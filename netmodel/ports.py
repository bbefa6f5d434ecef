"""A TCP or UDP port, or a range of them, and the masked values that a switch matches it by."""

import re
from functools import lru_cache
from typing import Annotated

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from netmodel.errors import quote
from netmodel.fields import TransportPort

#: A number, or a range such as `5000-5100`, which includes both ends.
Ports = int | str

LAST_PORT = 0xFFFF
_RANGE = r"^[0-9]{1,5}-[0-9]{1,5}$"


def _checked(given: object, check: ValidatorFunctionWrapHandler) -> Ports:
    expected = f'must be a port from 1 to {LAST_PORT} or a range such as "5000-5100"'
    try:
        ports: Ports = check(given)
    except ValidationError:
        raise ValueError(f"{expected}, not {quote(given)}") from None
    first, last = span(ports)
    if not 1 <= first <= last <= LAST_PORT:
        raise ValueError(f"{expected}, with the lower end first, not {quote(given)}")
    return first if first == last else f"{first}-{last}"


PortOrRange = Annotated[
    TransportPort | Annotated[str, Field(pattern=_RANGE)], WrapValidator(_checked)
]


def read_ports(text: str) -> Ports:
    """Ports as people write them. What is neither a number nor a range stays as it is."""
    text = text.strip()
    if re.fullmatch(r"[0-9]{1,5}", text):
        return int(text)
    ends = re.fullmatch(r"([0-9]+)\s*(?:[-–:]|\.\.)\s*([0-9]+)", text)
    return f"{ends[1]}-{ends[2]}" if ends else text


def span(ports: Ports | None) -> tuple[int, int]:
    """The first port and the last. None stands for any, and for a packet that has none."""
    if ports is None:
        return 0, LAST_PORT
    if isinstance(ports, int):
        return ports, ports
    first, _, last = ports.partition("-")
    return int(first), int(last)


@lru_cache(maxsize=1024)
def blocks(ports: Ports) -> tuple[int | str, ...]:
    """The fewest aligned blocks that make up some ports: each a port, or `FIRST/MASK`."""
    first, last = span(ports)
    found: list[int | str] = []
    while first <= last:
        size = first & -first
        while first + size - 1 > last:
            size //= 2
        found.append(first if size == 1 else f"{first}/{LAST_PORT + 1 - size}")
        first += size
    return tuple(found)
