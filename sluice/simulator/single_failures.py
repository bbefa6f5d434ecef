"""What the failure of any one link or switch would do to the requests of a simulation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.errors import SluiceError
from netmodel.placement import Part, Placement, link_between
from ryu_apps.paper.single_failure import SingleFailures
from sluice.simulator.run import Run


class Failure(NamedTuple):
    """The requests that are rerouted when a link or switch fails, and those that are lost."""

    part: Part
    rerouted: dict[Demand, Placement]
    lost: dict[Demand, Reason]

    @property
    def stranded(self) -> list[Demand]:
        """The lost requests that begin or end at the switch itself."""
        return [d for d in self.lost if any(host.switch == self.part for host in d.hosts)]


def at_its_busiest(run: Run) -> Run:
    """Finish a run, and return one paused at the last time that booked link bandwidth peaked."""
    if not all(demand.targets for demand in run.demands):
        raise SluiceError("failures can be tried only on requests that have endpoints")
    ledger = run.ledger
    links = np.array([resource[0] == "link" for resource in ledger.resources], np.int64)
    moments = (step for step in run.steps if not isinstance(step, Demand))
    loads = [(int(ledger.used @ links), t) for t in moments if t >= run.conditions.warmup]
    if not loads or max(loads) == loads[-1]:
        return run
    _, busiest = max(loads)
    again = Run(run.network, run.demands, run.engine.settings, run.jointly, run.conditions)
    next(step for step in again.steps if step == busiest)
    return again


def single_failures(run: Run) -> Iterator[Failure]:
    """Fail each link and then each switch, one at a time, and let the controller repair."""
    network, booked = run.network, {demand.id: demand for demand in run.timetable.booked()}
    trial = SingleFailures(run.engine, booked.values(), run.timetable.now)
    parts: list[Part] = [link_between(link.a, link.b) for link in network.links]
    for part in parts + [switch.name for switch in network.switches]:
        failure = Failure(part, {}, {})
        for request_id, outcome in trial.without(part).items():
            if isinstance(outcome, Reason):
                failure.lost[booked[request_id]] = outcome
            else:
                failure.rerouted[booked[request_id]] = outcome
        yield failure
