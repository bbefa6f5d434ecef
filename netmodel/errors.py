"""Errors whose message is written for the user."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import NamedTuple

from pydantic import ValidationError

Location = tuple[str | int, ...]

_MOST_PROBLEMS, _MOST_NAMED = 10, 5
_LONGEST_QUOTE = 60


class SluiceError(Exception):
    """A failure to report as its message alone, without a traceback."""


class FieldProblem(NamedTuple):
    """One thing wrong with an input, and the field where it is."""

    location: Location
    message: str

    @property
    def field(self) -> str:
        """The location as a user would write it: `links[2].mbps`."""
        parts = (f"[{p}]" if isinstance(p, int) else f".{p}" for p in self.location)
        return "".join(parts).removeprefix(".")

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.location else self.message


class InputError(SluiceError, ValueError):
    """Input that cannot be used, with every problem found in it."""

    def __init__(self, *problems: FieldProblem) -> None:
        super().__init__("; ".join(map(str, problems)))
        self.problems = problems

    @classmethod
    def at(cls, location: str | Location, message: str) -> "InputError":
        """An error in one field."""
        return cls(FieldProblem((location,) if isinstance(location, str) else location, message))

    @classmethod
    def from_validation(cls, error: ValidationError) -> "InputError":
        """Convert pydantic's validation errors to problems with Sluice's wording."""
        problems: list[FieldProblem] = []
        for item in error.errors(include_url=False)[:_MOST_PROBLEMS]:
            location = tuple(shorten(p) if isinstance(p, str) else p for p in item["loc"])
            cause = item.get("ctx", {}).get("error")
            if isinstance(cause, InputError):
                problems += cause.within(*location).problems
            elif item["type"] == "too_short" and len(item["input"]) >= item["ctx"]["min_length"]:
                continue  # too short only because an item, reported already, was dropped
            else:
                message = str(cause or _restate(item["type"], item["msg"], item["input"]))
                problems.append(FieldProblem(location, message))
        return cls(*problems)

    def within(self, *outer: str | int) -> "InputError":
        """The same problems, with `outer` put in front of each location."""
        return InputError(*(FieldProblem(outer + p.location, p.message) for p in self.problems))


def _restate(kind: str, message: str, value: object) -> str:
    if kind == "missing":
        return "is required"
    if kind == "extra_forbidden":
        return "unknown field"
    if kind == "string_pattern_mismatch":
        message = "must be a name without slashes or control characters"
    elif kind in ("model_type", "dict_type"):
        message = "must be an object of named fields"
    message = message.replace("Input should", "must").replace("valid tuple", "list")
    message = message.replace("Tuple should", "must").replace("String should", "must")
    message = message.replace(" after validation", "")
    return message if isinstance(value, list | tuple | dict) else f"{message}, not {quote(value)}"


def shorten(text: str) -> str:
    """Text cut to a length that suits a message, and fit to encode as UTF-8."""
    text = text.encode(errors="backslashreplace").decode()
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."


def printable(text: str) -> str:
    """Text whose control characters are spelled out, apart from tabs and the ends of lines."""
    text = text.replace("\r\n", "\n")
    spelled = {ord(c): ascii(c)[1:-1] for c in set(text) if not (c.isprintable() or c in "\t\n")}
    return text.translate(spelled)


def quote(value: object) -> str:
    """A user's value, fit to repeat in a message."""
    return shorten(repr(value))


def some_of(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def unknown(kind: str, name: str, known: Sequence[str]) -> str:
    """Say that `name` is not one of `known`, and what may have been meant."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.75)
    if close:
        hint = f" (did you mean {by_folded[close[0]]!r}?)"
    else:
        hint = f" (known: {', '.join(known)})" if 0 < len(known) <= 12 else ""
    return f"unknown {kind} {quote(name)}{hint}"
