"""Which part of a network to enlarge, found by running a workload again with each one doubled."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from algorithms.settings import Objective, value_under
from algorithms.toll import usage
from netmodel.decision import Reason
from netmodel.network import Network
from sluice.simulator.results import Simulation

Kind = Literal["link", "host_link", "table", "meters", "groups", "server"]
#: Runs one and the same workload on whatever network it is given.
Runner = Callable[[Network], Simulation]
_Key = tuple[str, frozenset[str]]

#: Where a network has the size of each kind of part: the section, and the field.
_FIELDS: dict[Kind, tuple[str, str]] = {
    "link": ("links", "mbps"),
    "host_link": ("hosts", "mbps"),
    "table": ("switches", "tcam"),
    "meters": ("switches", "meters"),
    "groups": ("switches", "groups"),
    "server": ("servers", "mhz"),
}
#: What a part carries counts towards its promise by this power of its peak share.
_FULLNESS_POWER = 4
#: Sums of rates that are equal may differ in later digits.
_DIGITS = 6


class Limit(NamedTuple):
    """A part that has a size, in Mbit/s, MHz or a count. `place` is its index in its section."""

    kind: Kind
    names: tuple[str, ...]
    size: float
    place: int


class Doubling(NamedTuple):
    """How many more requests, and how much more value, were admitted with one part doubled."""

    part: Limit
    requests: int
    value: float


@dataclass(frozen=True)
class Upgrades:
    """What doubling each part gained, the most first. Values are in the unit of `objective`."""

    objective: Objective
    trials: Sequence[Doubling]
    #: How many parts the network has, and how many of them cannot gain and so needed no run.
    parts: int
    ruled_out: int

    @property
    def recommended(self) -> list[Doubling]:
        """The trials that gained something."""
        return [trial for trial in self.trials if trial.value > 0]

    @property
    def untried(self) -> int:
        """How many parts might gain, and were left out for lack of runs."""
        return self.parts - self.ruled_out - len(self.trials)


def find_upgrades(
    network: Network,
    run: Runner,
    most_runs: int | None = None,
    before: Simulation | None = None,
    progress: Callable[[Sequence[Limit]], Iterable[Limit]] = iter,
) -> Upgrades:
    """Run the workload again for each part that might gain, or for the most promising of them.

    Unless `most_runs` binds, this finds every part that gains. `before` is `run(network)`, if the
    caller has that already. The parts to try pass through `progress`, which may show a bar.
    """
    before = before or run(network)
    objective, parts = _objective(before), list(_limits(network))
    candidates, promise = _candidates(parts, before), _promise(before, objective)
    candidates.sort(key=lambda part: -promise[_key(part.kind, part.names)])
    admitted, value = before.admitted, _value(before, objective)
    trials = []
    for part in progress(candidates[:most_runs]):
        after = run(_doubled(network, part))
        gain = round(_value(after, objective) - value, _DIGITS)
        trials.append(Doubling(part, after.admitted - admitted, gain))
    trials.sort(key=lambda trial: (-trial.value, -trial.requests))
    return Upgrades(objective, trials, len(parts), len(parts) - len(candidates))


def _limits(network: Network) -> Iterator[Limit]:
    for kind, (section, field) in _FIELDS.items():
        for place, item in enumerate(getattr(network, section)):
            names = (item.a, item.b) if kind == "link" else (item.name,)
            size = getattr(item, field)
            if size is not None:
                yield Limit(kind, names, size, place)


def _doubled(network: Network, part: Limit) -> Network:
    section, field = _FIELDS[part.kind]
    items = list(getattr(network, section))
    item = items[part.place]
    changes: dict[str, object] = {field: 2 * part.size}
    if part.kind == "link":
        changes["cables"] = tuple(2 * mbps for mbps in item.cables)
    items[part.place] = item.model_copy(update=changes)
    return network.model_copy(update={section: tuple(items)})


def _objective(run: Simulation) -> Objective:
    """What the policies went by, or the settings' objective if that differs between requests."""
    objectives = set(map(run.settings.objective_for, run.demands))
    return objectives.pop() if len(objectives) == 1 else run.settings.objective


def _value(run: Simulation, objective: Objective) -> float:
    return sum(value_under(objective, demand) for demand in run.carried())


def _candidates(parts: Sequence[Limit], run: Simulation) -> list[Limit]:
    """The parts that might gain.

    One that was never full is among them: its size sets its price, and so steers requests.
    """
    if run.admitted == run.offered:
        return []
    has_chains = any(demand.chain for demand in run.demands)
    return [part for part in parts if part.size and (has_chains or part.kind != "server")]


def _promise(run: Simulation, objective: Objective) -> defaultdict[_Key, float]:
    """A guess at which parts gain most: the value that each turned away, or carried when full."""
    ledger, promise = run.ledger, defaultdict[_Key, float](float)
    carried = defaultdict[int, float](float)
    for demand, outcome in run.counted:
        value = value_under(objective, demand)
        if not isinstance(outcome, Reason):
            for slot in usage(ledger, outcome):
                carried[slot] += value
        elif outcome.bottleneck:
            promise[_key(*outcome.bottleneck)] += value
    for slot, value in carried.items():
        kind, *names = ledger.resources[slot]
        share = run.peak.item(slot) / max(1, ledger.capacity.item(slot))
        promise[_key(kind, names)] += value * share**_FULLNESS_POWER
    return promise


def _key(kind: str, names: Sequence[str]) -> _Key:
    """The same for a part, and for each resource or bottleneck that grows with it."""
    if kind == "instance":
        return "server", frozenset(names[-1:])
    if kind in ("uplink", "downlink", "host_link", "buffer"):
        return "link", frozenset(names)
    return kind, frozenset(names)
