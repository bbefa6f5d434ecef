"""What every run of one `sluice simulate` meets: a list of demands, or the calls of a record."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from algorithms.settings import Settings
from netmodel.conditions import Conditions
from netmodel.demand import Demand
from netmodel.network import Network
from sluice.cli.options import naming_flags
from sluice.records.replay import replay
from sluice.simulator import Run, Simulation
from sluice.simulator.single_failures import at_its_busiest


@dataclass(frozen=True)
class Offered:
    """Demands that were generated, or read from a request file."""

    network: Network
    demands: Sequence[Demand]
    jointly: bool
    conditions: Conditions

    def run(self, settings: Settings, find_busiest: bool) -> tuple[Simulation, Run | None]:
        """The results, and with `find_busiest` also a run that is paused at its busiest."""
        with naming_flags(Conditions.model_fields):
            run = Run(self.network, self.demands, settings, self.jointly, self.conditions)
        busiest = at_its_busiest(run) if find_busiest else None
        return run.finish(), busiest

    def run_on(self, network: Network, settings: Settings) -> Simulation:
        """The results on another network."""
        return Run(network, self.demands, settings, self.jointly, self.conditions).finish()


class Recorded:
    """The calls of a record. Only a replay finds their demands, so the chosen one is made first."""

    def __init__(self, network: Network, path: Path, chosen: Settings) -> None:
        self.network, self._path, self._chosen = network, path, chosen
        self._first = replay(network, path, chosen)
        self.demands = self._first.demands

    def run(self, settings: Settings, find_busiest: bool) -> tuple[Simulation, None]:
        """The results. A replay cannot be paused at its busiest."""
        if settings is self._chosen:
            return self._first, None
        return self.run_on(self.network, settings), None

    def run_on(self, network: Network, settings: Settings) -> Simulation:
        """The results on another network."""
        return replay(network, self._path, settings)


Scene = Offered | Recorded
