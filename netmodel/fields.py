"""The base model and the field types shared by network files and requests."""

from ipaddress import IPv4Address, IPv4Network
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from netmodel.errors import InputError, quote

T = TypeVar("T")


class Model(BaseModel):
    """Immutable and strict: no unknown fields, no coercion, no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    if not TYPE_CHECKING:  # type checkers make a better signature from the fields

        def __init__(self, /, **fields: Any) -> None:
            try:
                super().__init__(**fields)
            except ValidationError as error:
                raise InputError.from_validation(error) from None

        # Otherwise pydantic would call it from `parse` too, and drop `strict`.
        __init__.__pydantic_base_init__ = True

    @classmethod
    def parse(cls, data: Any, strict: bool | None = None) -> Self:
        """Validate plain data, raising `InputError` with the fields at fault.

        With `strict=False`, text may stand for a number or a truth value.
        """
        try:
            return cls.model_validate(data, strict=strict)
        except ValidationError as error:
            raise InputError.from_validation(error) from None


def as_address(text: str) -> IPv4Address | None:
    """The IPv4 address that `text` spells, if it spells one."""
    try:
        return IPv4Address(text)
    except ValueError:
        return None


def is_host_address(text: str) -> bool:
    """Whether `text` is an IPv4 address that one host can own."""
    address = as_address(text)
    return address is not None and not (
        address.is_multicast or address.is_unspecified or address.is_loopback or address.is_reserved
    )


def _host_address(text: str) -> str:
    if not is_host_address(text):
        raise ValueError(f"must be a unicast IPv4 address such as 10.0.0.1, not {quote(text)}")
    return text


def _group_address(text: str) -> str:
    address = as_address(text)
    if address is None or not address.is_multicast:
        raise ValueError(f"must be an IPv4 multicast address such as 239.1.1.1, not {quote(text)}")
    return text


def _prefix(text: str) -> str:
    try:
        return str(IPv4Network(text, strict=False))
    except ValueError:
        raise ValueError(
            f"must be an address or a prefix such as 10.254.0.0/16, not {quote(text)}"
        ) from None


def _mac_address(text: str) -> str:
    octets = text.lower().replace("-", ":").split(":")
    if len(octets) != 6 or not all(len(o) == 2 and not o.strip("0123456789abcdef") for o in octets):
        raise ValueError(f"must be a MAC address such as 00:00:00:00:00:01, not {quote(text)}")
    return ":".join(octets)


def _name(text: str) -> str:
    if text in (".", ".."):
        raise ValueError("must not be '.' or '..', which a URL cannot carry")
    return text


def _int_if_whole(number: float) -> float:
    return int(number) if number == int(number) else number


#: A tuple that also accepts the list that JSON and YAML produce.
Many = Annotated[tuple[T, ...], Field(strict=False)]

Name = Annotated[
    str,
    Field(min_length=1, max_length=128, pattern=r"^[^/\x00-\x1f\x7f-\x9f]+$"),
    AfterValidator(_name),
]
MAX_MBPS = 100_000_000
Mbps = Annotated[float, Field(ge=0.001, le=MAX_MBPS)]
Milliseconds = Annotated[float, Field(ge=0, le=3_600_000)]
#: A moment of a simulation, and a length of time in one. Both count in slots.
Moment = Annotated[float, Field(ge=0, le=10**12), AfterValidator(_int_if_whole)]
Span = Annotated[float, Field(ge=0.001, le=10**12), AfterValidator(_int_if_whole)]
Probability = Annotated[float, Field(ge=0, lt=1)]
SwitchPort = Annotated[int, Field(ge=1, lt=0xFF00)]
TransportPort = Annotated[int, Field(ge=1, le=65_535)]
HostAddress = Annotated[str, AfterValidator(_host_address)]
GroupAddress = Annotated[str, AfterValidator(_group_address)]
Prefix = Annotated[str, AfterValidator(_prefix)]
MacAddress = Annotated[str, AfterValidator(_mac_address)]
