"""Turns what `priced` has learned into its stored value, and back."""

from collections.abc import Collection
from typing import Any

from pydantic_core import from_json, to_json

from algorithms.engine import Engine
from algorithms.routing.priced import Priced
from netmodel.errors import InputError
from ryu_apps.store import schema

#: The value is the state of the operators' policy, with that of each tenant's under this name.
_TENANTS = "tenants"


def _learners(engine: Engine) -> dict[str | None, Priced]:
    policies = [(None, engine.policy), *engine.tenant_policies.items()]
    return {tenant: policy for tenant, policy in policies if isinstance(policy, Priced)}


def decisions(engine: Engine) -> int | None:
    """How many decisions have been learned from; None if the policy stores nothing."""
    learners = _learners(engine)
    return sum(policy.decisions for policy in learners.values()) if learners else None


def encode(engine: Engine) -> bytes:
    """The value to store."""
    states = {tenant: policy.state() for tenant, policy in _learners(engine).items()}
    own = states.pop(None)
    return to_json(own | {_TENANTS: states} if states else own)


def snapshot(engine: Engine) -> dict[str, Any] | None:
    """What `restore` takes, as things stand; None if the policy learns nothing."""
    return dict(from_json(encode(engine))) if _learners(engine) else None


def restore(engine: Engine, stored: dict[str, Any], tenants: Collection[str]) -> None:
    """Carry on from a stored value. A tenant that it lacks begins where the operators are."""
    own = {name: value for name, value in stored.items() if name != _TENANTS}
    theirs = stored.get(_TENANTS, {})
    if not isinstance(theirs, dict):
        raise schema.corrupt(schema.PRICES, f"{_TENANTS} must be an object")
    try:
        for tenant in (None, *tenants):
            if isinstance(policy := engine.policy_of(tenant), Priced):
                policy.restore(theirs.get(tenant, own), engine.ledger)
    except InputError as error:
        raise schema.corrupt(schema.PRICES, error) from None
