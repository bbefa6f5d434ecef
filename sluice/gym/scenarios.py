"""The network, the requests and the failures of each episode, which follow from its seed."""

import random
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from netmodel.conditions import Conditions
from netmodel.demand import Demand
from netmodel.errors import InputError, quote
from netmodel.network import Network
from netmodel.workloads import Workload, generate
from sluice.networks import SEED, load_network
from sluice.simulator import Requests, load_requests, to_demands

#: One network, or its name, in which `{seed}` stands for the episode's seed.
Named = Network | Path | str
Networks = Named | Sequence[Named] | Callable[[int], Named]


class Scenario(NamedTuple):
    """What one episode is played on. No part of it is ever changed."""

    network: Network
    demands: Sequence[Demand]
    conditions: Conditions


class Scenarios:
    """Whatever is the same for every seed is read once, and so checked at once."""

    def __init__(
        self, networks: Networks, requests: Workload | Requests | Path | str, conditions: Conditions
    ) -> None:
        self._conditions = conditions
        self._networks: list[Network | str] | Callable[[int], Named]
        if callable(networks):
            self._networks = networks
        elif not isinstance(networks, list | tuple):
            self._networks = [_loaded_if_fixed(networks)]
        elif networks:
            self._networks = [_loaded_if_fixed(network) for network in networks]
        else:
            raise InputError.at("network", "the list is empty")
        self._requests = requests if isinstance(requests, Workload | Path | str) else list(requests)
        #: The network of seed 0.
        self.first = self._network(0)
        self._on_first = None if isinstance(requests, Workload) else self._demands(self.first, 0)

    def draw(self, seed: int) -> Scenario:
        """The scenario of a seed."""
        network, conditions = self._network(seed), self._conditions
        if conditions.failure_seed is None:
            conditions = conditions.model_copy(update={"failure_seed": seed})
        known = self._on_first if network is self.first else None
        return Scenario(network, known or self._demands(network, seed), conditions)

    def _network(self, seed: int) -> Network:
        if callable(self._networks):
            network = _loaded_if_fixed(self._networks(seed))
        else:
            network = random.Random(f"network {seed}").choice(self._networks)
        if isinstance(network, Network):
            return network
        return load_network(network.replace(SEED, str(seed)))

    def _demands(self, network: Network, seed: int) -> list[Demand]:
        requests = self._requests
        if isinstance(requests, Workload):
            return generate(network, requests.model_copy(update={"seed": seed}))
        if isinstance(requests, Path | str):
            return load_requests(network, requests)
        return to_demands(network, requests)


def _loaded_if_fixed(network: object) -> Network | str:
    if isinstance(network, Network):
        return network
    if not isinstance(network, Path | str):
        raise InputError.at("network", f"must be a Network or its name, not {quote(network)}")
    return str(network) if SEED in str(network) else load_network(str(network))
