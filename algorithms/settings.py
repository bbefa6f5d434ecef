"""The choice of policies and their parameters. Light enough for `sluice --help` to import."""

import json
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainSerializer, ValidationInfo, field_validator

from netmodel.demand import Demand
from netmodel.errors import quote, unknown
from netmodel.fields import Model
from netmodel.sharing import Entries
from netmodel.units import to_mbps

#: The settings that name a policy, each with Sluice's own choices. The first is the default.
BUILT_IN: Mapping[str, tuple[str, ...]] = {
    "policy": ("priced", "exponential", "shortest"),
    "chain_policy": (
        "lp-rounding", "min-hop", "literal-min-hop", "cheapest-first", "assignment", "optimal",
    ),
    "scaling_policy": (
        "local-search", "multistage", "literal-multistage", "launch-only", "launch-migrate",
        "optimal",
    ),
    "replica_policy": ("packing", "greedy", "exponential", "pairs", "uniform", "optimal"),
    "joint_policy": ("negotiation",),
    "move_policy": ("shorter",),
}  # fmt: skip


def name_of(policy: object) -> str:
    """The name of a policy. For one that is given as an object, that is its `MODULE:NAME`."""
    if isinstance(policy, str):
        return policy
    policy = getattr(policy, "func", policy)  # of a `functools.partial`
    named: Any = policy if hasattr(policy, "__qualname__") else type(policy)
    return f"{named.__module__}:{named.__qualname__}"


def _policy_field(setting: str, purpose: str) -> Any:
    names = BUILT_IN[setting]
    choices = f"{', '.join(names)}, or your own MODULE:NAME"
    return Field(default=names[0], description=f"The policy for {purpose}: {choices}.")


def parameter_value(text: str) -> Any:
    """A number, a truth value or a list, if the text spells one in JSON; otherwise the text."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _as_params(given: Any) -> Any:
    """Flags and configuration files give them as NAME=VALUE."""
    if isinstance(given, str):
        given = given.split()
    if not isinstance(given, list | tuple):
        return given
    params = {}
    for item in given:
        name, equals, text = str(item).partition("=")
        if not (equals and name.isidentifier()):
            raise ValueError(f"must be NAME=VALUE, not {quote(item)}")
        if name in params:
            raise ValueError(f"{name} is given twice")
        params[name] = parameter_value(text)
    return params


#: A name, or the user's own function, class or object.
AnyPolicy = Annotated[object, PlainSerializer(name_of, when_used="json")]
Params = Annotated[dict[str, Any], BeforeValidator(_as_params)]
Tree = Literal["spt", "nearest", "charikar", "local-search"]
Objective = Literal["bandwidth", "count", "revenue", "volume"]
Base = Annotated[float, Field(gt=1, le=1e9)]


class Settings(Model):
    """Each field is also a command-line flag."""

    policy: AnyPolicy = _policy_field("policy", "unicast and multicast")
    tree: Tree = Field(default="local-search", description="How multicast trees are built.")
    entries: Entries = Field(
        default="own",
        description="Whether unicast routes to one receiver share their entries past the ingress.",
    )
    objective: Objective = Field(
        default="bandwidth",
        description="What to maximize: Mbit/s, requests, payments, or Mbit/s times duration."
        " Unless it is given, chains go by count and replicas by revenue.",
    )
    horizon: Annotated[int, Field(ge=1, le=10**12)] | None = Field(
        default=None, description="How many requests priced should expect, if none will leave."
    )
    alpha: Base | None = Field(
        default=None,
        description="Base of the exponential weight of a table (default: twice the switch count).",
    )
    beta: Base | None = Field(
        default=None,
        description="Base of the exponential weight of a link (default: twice the switch count).",
    )
    sigma: Annotated[float, Field(ge=0, allow_inf_nan=True)] | None = Field(
        default=None,
        description="The weight above which the exponential policy declines a route"
        " (default: the number of switches less one; inf never declines).",
    )
    chain_policy: AnyPolicy = _policy_field("chain_policy", "chains with instances of their own")
    simple_paths: bool = Field(
        default=False, description="Keep a chain's route from crossing itself."
    )
    scaling_policy: AnyPolicy = _policy_field("scaling_policy", "chains that share instances")
    replica_policy: AnyPolicy = _policy_field("replica_policy", "chains with replicas")
    replica_alpha: Base | None = Field(
        default=None,
        description="Base of a server's weight in the exponential replica policy"
        " (default: twice the number of open servers).",
    )
    replica_threshold: Annotated[float, Field(ge=0, allow_inf_nan=True)] | None = Field(
        default=None,
        description="The weight per unit of payment above which the exponential replica policy"
        " declines (default: the number of open servers; inf never declines).",
    )
    joint_policy: AnyPolicy = _policy_field("joint_policy", "the routes of a joint batch")
    move_policy: AnyPolicy = _policy_field("move_policy", "moving requests that are in force")
    revert_s: Annotated[float, Field(ge=0, allow_inf_nan=True)] | None = Field(
        default=None,
        description="For how long a shorter route must be steady before a request moves to it"
        " (default: 60, or in a simulation never, as with inf). A move policy of your own is"
        " asked this often, by default every 60 s.",
    )
    time_limit_s: Annotated[float, Field(gt=0, le=1e6)] = Field(
        default=30,
        description="How long a default or optimal policy may take over one slot's chains, and the"
        " search for a joint batch.",
    )
    params: Params = Field(
        default={},
        description="A keyword argument for the policies of your own that take it. Repeat the flag"
        " for each.",
    )

    @field_validator(*BUILT_IN)
    @classmethod
    def _check_policy(cls, policy: object, info: ValidationInfo) -> object:
        if isinstance(policy, str):
            names = BUILT_IN[info.field_name or ""]
            if policy not in names and ":" not in policy:
                raise ValueError(unknown("policy", policy, names))
        elif not (callable(policy) or hasattr(policy, "router")):
            raise ValueError(f"must be a name, or a policy of your own, not {quote(policy)}")
        return policy

    def __hash__(self) -> int:
        return hash((self.objective, *map(self.name_of, BUILT_IN)))

    def name_of(self, setting: str) -> str:
        """The name of the policy that a setting has."""
        return name_of(getattr(self, setting))

    def is_own(self, setting: str) -> bool:
        """Whether a setting has a policy of the user's."""
        return getattr(self, setting) not in BUILT_IN[setting]

    def with_default(self, setting: str) -> "Settings":
        """These settings, with the default in place of a policy of the user's."""
        if not self.is_own(setting):
            return self
        return self.model_copy(update={setting: BUILT_IN[setting][0]})

    def value(self, demand: Demand) -> float:
        """What carrying a demand adds to the objective."""
        return value_under(self.objective, demand)

    def rank(self, demand: Demand) -> tuple[float, ...]:
        """Less for the demand that gets room first: by priority, and then by value."""
        return -demand.priority, -self.value(demand), -demand.payment

    def objective_for(self, demand: Demand) -> Objective:
        """The objective if one was given, and otherwise the thesis's for this kind of demand."""
        if not demand.chain or "objective" in self.model_fields_set:
            return self.objective
        return "revenue" if demand.replicated else "count"

    def worth(self, demand: Demand) -> float:
        """What a demand is worth to the policy that decides it."""
        return value_under(self.objective_for(demand), demand)


def value_under(objective: Objective, demand: Demand) -> float:
    """What carrying a demand adds to an objective."""
    if objective in ("bandwidth", "volume"):
        mbps = to_mbps(demand.kbps + demand.reverse_kbps)
        return mbps * (demand.duration or 1) if objective == "volume" else mbps
    return demand.payment if objective == "revenue" else 1.0
