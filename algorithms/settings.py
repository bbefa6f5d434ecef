"""The choice of policies and their parameters. Light enough for `sluice --help` to import."""

from typing import Annotated, Literal

from pydantic import Field

from netmodel.demand import Demand
from netmodel.fields import Model
from netmodel.sharing import Entries
from netmodel.units import to_mbps

Tree = Literal["spt", "nearest", "charikar", "local-search"]
ChainPolicy = Literal[
    "lp-rounding", "min-hop", "literal-min-hop", "cheapest-first", "assignment", "optimal"
]
ScalingPolicy = Literal[
    "local-search", "multistage", "literal-multistage", "launch-only", "launch-migrate", "optimal"
]
ReplicaPolicy = Literal["packing", "greedy", "exponential", "pairs", "uniform", "optimal"]
Objective = Literal["bandwidth", "count", "revenue", "volume"]
Base = Annotated[float, Field(gt=1, le=1e9)]


class Settings(Model):
    """Each field is also a command-line flag."""

    policy: str = Field(
        default="priced",
        description="The policy for unicast and multicast: priced, exponential, shortest, or your"
        " own MODULE:CLASS.",
    )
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
    chain_policy: ChainPolicy = Field(
        default="lp-rounding", description="The policy for chains with instances of their own."
    )
    simple_paths: bool = Field(
        default=False, description="Keep a chain's route from crossing itself."
    )
    scaling_policy: ScalingPolicy = Field(
        default="local-search", description="The policy for chains that share instances."
    )
    replica_policy: ReplicaPolicy = Field(
        default="packing", description="The policy for chains with replicas."
    )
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
    revert_s: Annotated[float, Field(ge=0, allow_inf_nan=True)] | None = Field(
        default=None,
        description="For how long a shorter route must be steady before a request moves to it"
        " (default: 60, or in a simulation never, as with inf).",
    )
    time_limit_s: Annotated[float, Field(gt=0, le=1e6)] = Field(
        default=30,
        description="How long a default or optimal policy may take over one slot's chains, and the"
        " search for a joint batch.",
    )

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
