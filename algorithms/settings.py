"""The choice of policies and their parameters. Light enough for `sluice --help` to import."""

from typing import Annotated, Literal

from pydantic import Field

from netmodel.demand import Demand
from netmodel.fields import Model
from netmodel.units import to_mbps

Tree = Literal["spt", "nearest", "charikar"]
ChainPolicy = Literal["lp-rounding", "min-hop", "cheapest-first", "assignment", "optimal"]
ScalingPolicy = Literal["local-search", "multistage", "launch-only", "launch-migrate", "optimal"]
ReplicaPolicy = Literal["packing", "greedy", "exponential", "pairs", "uniform", "optimal"]
Objective = Literal["bandwidth", "count", "revenue"]
Base = Annotated[float, Field(gt=1, le=1e9)]


class Settings(Model):
    """Each field is also a command-line flag."""

    policy: str = Field(
        default="priced",
        description="Unicast and multicast: priced, exponential, shortest, or your MODULE:CLASS.",
    )
    tree: Tree = Field(default="nearest", description="How multicast trees are built.")
    objective: Objective = Field(
        default="bandwidth", description="What priced maximizes: Mbit/s, requests, or payments."
    )
    horizon: Annotated[int, Field(ge=1, le=10**12)] | None = Field(
        default=None, description="How many requests priced should expect, if none will leave."
    )
    alpha: Base | None = Field(default=None, description="Base of table weights (default 2n).")
    beta: Base | None = Field(default=None, description="Base of link weights (default 2n).")
    sigma: Annotated[float, Field(ge=0, allow_inf_nan=True)] | None = Field(
        default=None,
        description="Threshold of the exponential policy (default n - 1; inf for none).",
    )
    chain_policy: ChainPolicy = Field(default="lp-rounding", description="Dedicated chains.")
    simple_paths: bool = Field(
        default=False, description="Keep a chain's route from crossing itself."
    )
    scaling_policy: ScalingPolicy = Field(default="local-search", description="Shared chains.")
    replica_policy: ReplicaPolicy = Field(default="packing", description="Replicated chains.")
    replica_alpha: Base | None = Field(
        default=None, description="Base of server weights for replicas (default 2K)."
    )
    replica_threshold: Annotated[float, Field(ge=0, allow_inf_nan=True)] | None = Field(
        default=None,
        description="Threshold of the exponential replica policy (default K; inf for none).",
    )
    time_limit_s: Annotated[float, Field(gt=0, le=1e6)] = Field(
        default=30, description="How long an optimal policy may take over one slot."
    )

    def value(self, demand: Demand) -> float:
        """What carrying a demand adds to the objective."""
        if self.objective == "bandwidth":
            return to_mbps(demand.kbps + demand.reverse_kbps)
        return demand.payment if self.objective == "revenue" else 1.0
