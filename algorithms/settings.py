"""The choice of policies and their parameters. Light enough for `sluice --help` to import."""

from typing import Annotated, Literal

from pydantic import Field

from netmodel.fields import Model

Tree = Literal["spt"]
Base = Annotated[float, Field(gt=1, le=1e9)]


class Settings(Model):
    """Each field is also a command-line flag."""

    policy: str = Field(
        default="shortest", description="Unicast and multicast: shortest or exponential."
    )
    tree: Tree = Field(default="spt", description="How multicast trees are built.")
    alpha: Base | None = Field(default=None, description="Base of table weights (default 2n).")
    beta: Base | None = Field(default=None, description="Base of link weights (default 2n).")
    sigma: Annotated[float, Field(ge=0, allow_inf_nan=True)] | None = Field(
        default=None,
        description="Threshold of the exponential policy (default n - 1; inf for none).",
    )
