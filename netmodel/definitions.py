"""What a function's instances do, in the form that a controller sends and an agent compares."""

import json
from collections.abc import Mapping
from functools import cached_property
from hashlib import sha256
from typing import Any, Self

from pydantic import Field

from netmodel.fields import HostAddress, Model
from netmodel.functions import KINDS, Function, Kind, LoadBalancer

#: The fields of a function that name programs. An agent takes them only from its own file.
COMMANDS = {"command", "ready", "health"}


class Definition(Model):
    """What a function does: its built-in kind and settings, and a digest of any commands."""

    kind: Kind | None = None
    config: dict[str, Any] = Field(default_factory=dict)
    #: The address of each host that `config` names.
    addresses: dict[str, HostAddress] = Field(default_factory=dict)
    commands: str | None = None

    @classmethod
    def of(cls, function: Function, addresses: Mapping[str, str]) -> Self:
        """The definition of a function, given each host's address."""
        behaviour = function.behaviour
        fields: dict[str, Any] = {"commands": digest_of_commands(function)}
        for kind, model in KINDS.items():
            if isinstance(behaviour, model):
                fields["kind"] = kind
                fields["config"] = behaviour.model_dump(mode="json", exclude_defaults=True)
        if isinstance(behaviour, LoadBalancer):
            hosts = (backend.host for backend in behaviour.targets if backend.host)
            fields["addresses"] = {host: addresses[host] for host in hosts if host in addresses}
        return cls.parse(fields)

    @cached_property
    def digest(self) -> str:
        """Equal for the definitions whose instances do the same."""
        return _digest(self.model_dump(mode="json", exclude_defaults=True))


def digest_of_commands(function: Function) -> str | None:
    """Stands for a function's `command`, `ready` and `health`; None if it has none of them."""
    commands = function.model_dump(mode="json", include=COMMANDS, exclude_none=True)
    return _digest(commands) if commands else None


def _digest(value: object) -> str:
    return sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
