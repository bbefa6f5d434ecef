"""A grid of networks, workloads and policies, as a sweep file has described it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sluice.sweeps.cells import Bound, Study
from sluice.sweeps.metrics import Asked
from sluice.trials.cell import Cell
from sluice.trials.supplies import Supplies

#: Among flags, and in the CSV files, this comes before the name of a policy's parameter.
PARAM = "param_"


class Choice(NamedTuple):
    """A workload or a policy. Those differing only in the numeric flag `axis` share a `family`."""

    label: str
    family: str
    axis: str | None
    #: All that holds for it, with what `settings` has for all.
    flags: Mapping[str, Any]
    #: The flags that are its own or that vary, and those of them that its label has.
    stated: Sequence[str]
    shown: Sequence[str]
    name: str | None


class Site(NamedTuple):
    """A network, and what the user calls it."""

    spec: str
    name: str | None

    @property
    def label(self) -> str:
        """What the CSV files call it."""
        return self.name or self.spec


class Contender(NamedTuple):
    """A policy on one network and workload."""

    policy: Choice
    study: Study
    #: The cell of each bound that is asked for.
    bounds: Mapping[str, Bound]
    #: The settings whose policies its label stands for.
    named: Sequence[str]
    #: What is known before any trial about policies that are never called.
    notices: Sequence[str]


class Place(NamedTuple):
    """A network and a workload: one row of the grid."""

    network: Site
    workload: Choice
    contenders: Sequence[Contender]


@dataclass(frozen=True)
class Sweep:
    """All that is to be measured, and all that workers need for it."""

    grid: Sequence[Place]
    seeds: Sequence[int]
    metrics: Sequence[Asked]
    supplies: Supplies

    def cells(self) -> Iterator[Cell]:
        """Every cell. A bound comes once for each policy that shares it."""
        for place in self.grid:
            for contender in place.contenders:
                yield contender.study
                yield from contender.bounds.values()
