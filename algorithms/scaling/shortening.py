"""The same requests over fewer links: a draft as arrays to anneal, and the result as a draft."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from algorithms.compiled import Floats, Ints
from algorithms.scaling.annealing.schedule import anneal
from algorithms.scaling.annealing.state import NONE, Givens, State, count_hops
from algorithms.scaling.costs import hops_of, launch_cost
from algorithms.scaling.draft_plan import Draft, fresh_kbps, loads_kbps
from algorithms.scaling.insertion import insert
from algorithms.scaling.least_delays import LeastDelays, allowance_us
from algorithms.scaling.link_counts import LinkCounts, crossings
from algorithms.scaling.stages import LAUNCHING, with_links
from netmodel.functions import Function
from netmodel.placement import Instance

#: The most times that the annealing puts a chain back: for each pair of chains, for each chain,
#: and in all. Effort is counted so that the plan is the same on any machine that has the time.
_EFFORT_PER_PAIR, _EFFORT_PER_CHAIN, _MOST_EFFORT = 250, 5000, 1_000_000


def shortened(draft: Draft) -> Draft:
    """A draft with the same requests and migrations, and no less merit. `draft` is used up."""
    context = draft.context
    context.steers = False
    chains = len(draft.admitted)
    if chains > 1 and context.deadline.left():
        arrays = _Arrays(draft)
        effort = min(_EFFORT_PER_PAIR * chains**2, _EFFORT_PER_CHAIN * chains, _MOST_EFFORT)
        annealed = arrays.as_draft(anneal(arrays.givens, arrays.start, effort, context.deadline))
        draft = max(draft, annealed, key=lambda one: one.merit)
    # The annealing knows nothing of links and tables that the new requests fill.
    for request_id in list(draft.admitted):
        if not context.deadline.left():
            break
        trial = draft.copy()
        trial.withdraw(request_id)
        trial = insert(trial, [context.demands[request_id]], with_links(LAUNCHING, context))
        draft = max(draft, trial, key=lambda one: one.merit)
    return draft


class _Arrays:
    """A draft's admitted requests, the instances that they may use, and the open servers."""

    def __init__(self, draft: Draft) -> None:
        self._draft, context = draft, draft.context
        self._demands = demands = [context.demands[request_id] for request_id in draft.admitted]
        self._servers = list(context.servers.values())
        self._functions = functions = list({f.name: f for d in demands for f in d.chain}.values())
        pools = [self._pool(function) for function in functions]
        self._instances = [instance for pool in pools for instance in pool]
        kinds = {function.name: kind for kind, function in enumerate(functions)}
        costs = np.array([launch_cost(function) for function in functions])
        # A launch that costs more than all the links together never pays, however much more.
        most_price = sum(map(hops_of, draft.admitted.values())) + 1
        self.givens = Givens(
            starts=_ints([0, *accumulate(len(demand.chain) for demand in demands)]),
            crossings=_ints([crossings(demand) for demand in demands]),
            allowance_us=np.array([allowance_us(demand) for demand in demands], dtype=float),
            chain=_ints([chain for chain, demand in enumerate(demands) for _ in demand.chain]),
            function=_ints([kinds[f.name] for demand in demands for f in demand.chain]),
            kbps=_ints([kbps for demand in demands for kbps in loads_kbps(demand)]),
            pools=_ints([0, *accumulate(map(len, pools))]),
            mhz=_ints([function.mhz for function in functions]),
            fresh_kbps=self._rates([fresh_kbps(function.max_mbps) for function in functions]),
            price=costs / np.maximum(context.hop_cost, costs / most_price),
            kind=_ints([kind for kind, pool in enumerate(pools) for _ in pool]),
            fixed=_ints([instance in draft.base.instances for instance in self._instances]),
            legs=self._legs(),
            longest=max(len(demand.chain) for demand in demands),
        )
        self.start = self._state()

    def _pool(self, function: Function) -> list[Instance | None]:
        """A function's instances, and None for each that may be launched as well."""
        draft = self._draft
        pool: list[Instance | None] = [
            instance
            for instance in sorted(draft.ledger.instances)
            if instance.function == function.name
            and instance.shared
            and instance.server in draft.context.servers
        ]
        if draft.context.hop_cost:
            pool += [None] * len(self._servers)
        return pool

    def _rates(self, spare_kbps: Sequence[float]) -> Ints:
        """Spare rates as integers. No instance has use for more than all the jobs take."""
        most = sum(kbps for demand in self._demands for kbps in loads_kbps(demand))
        return _ints([int(min(max(0, kbps), most)) for kbps in spare_kbps])

    def _legs(self) -> Floats:
        draft, graph = self._draft, self._draft.context.graph
        least_kbps = min(min(demand.rates) for demand in self._demands)
        delays = draft.context.delays_with_room(draft.base, least_kbps).lengths
        # One length holds both measures, as its quotient and its remainder.
        link_us, most_hops = float(graph.delays.sum() + 1), len(graph.names)
        short = LeastDelays(graph, link_us + delays)
        fast = LeastDelays(graph, delays * most_hops + 1)
        with np.errstate(invalid="ignore"):
            short_hops, short_us = np.divmod(self._table(short), link_us)
            fast_us, fast_hops = np.divmod(self._table(fast), most_hops)
        # The branches to several receivers add links, and no delay.
        branches = self._table(LinkCounts(graph, delays)) - short_hops
        legs = np.stack([short_hops + branches, short_us, fast_hops + branches, fast_us])
        return np.where(np.isnan(legs), np.inf, legs)

    def _table(self, lengths: LeastDelays) -> Floats:
        """The distance between each of the annealing's places and each site."""
        sites = [server.switch for server in self._servers]
        rows = [[lengths.between(site, other) for other in sites] for site in sites]
        for demand in self._demands:
            rows.append([lengths.between(demand.source.switch, site) for site in sites])
            rows.append([lengths.onward(site, demand) for site in sites])
        return np.array(rows, dtype=float)

    def _state(self) -> State:
        draft, instances, givens = self._draft, self._instances, self.givens
        sites = {server.name: site for site, server in enumerate(self._servers)}
        numbers = {instance: number for number, instance in enumerate(instances)}
        spare = [
            _room_kbps(draft, instance) if instance else givens.fresh_kbps[kind]
            for instance, kind in zip(instances, givens.kind, strict=True)
        ]
        state = State(
            instance=_ints(
                [numbers[i] for p in draft.admitted.values() for i in p.route.instances]
            ),
            hops=_ints([0] * len(self._demands)),
            site=_ints([sites[instance.server] if instance else NONE for instance in instances]),
            spare_kbps=self._rates(spare),
            free_mhz=_ints([max(0, draft.ledger.free_mhz(name)) for name in sites]),
        )
        np.subtract.at(state.spare_kbps, state.instance, givens.kbps)
        for chain in range(len(self._demands)):
            state.hops[chain] = count_hops(givens, state, chain)
        return state

    def as_draft(self, state: State) -> Draft:
        """A draft that follows a state as far as links and tables let it."""
        draft, givens = self._draft.copy(), self.givens
        for demand in self._demands:
            draft.withdraw(demand.id)
        real = {}
        for number in sorted(set(state.instance.tolist())):
            function = self._functions[givens.kind[number]]
            server = self._servers[state.site[number]]
            instance = self._instances[number]
            if not (instance and instance.server == server.name):
                instance = draft.ledger.new_instance(function, server, shared=True)
            real[number] = instance
        chains = zip(self._demands, np.split(state.instance, givens.starts[1:-1]), strict=True)
        refused = []
        # The largest go first, as they have the fewest routes to choose from.
        for demand, numbers in sorted(chains, key=lambda chain: -chain[0].kbps):
            if not draft.context.deadline.left():
                return self._draft
            if draft.admit(demand, [real[number] for number in numbers.tolist()]):
                refused.append(demand)
        return insert(draft, refused, with_links(LAUNCHING, draft.context))


def _room_kbps(draft: Draft, instance: Instance) -> float:
    """What an instance can carry for the new requests."""
    return (instance.max_kbps or np.inf) - draft.base.load(instance)


def _ints(values: Sequence[int]) -> Ints:
    return np.array(values, dtype=np.int64)
