"""Gymnasium's interface to episodes: their spaces, steps and copies."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from algorithms.routing.chooser import Chooser
from algorithms.routing.features import KINDS, Layout, Observation
from algorithms.settings import Settings
from netmodel.conditions import Conditions
from netmodel.demand import Demand
from netmodel.errors import InputError, SluiceError, quote
from netmodel.workloads import Workload
from sluice.gym.episode import Episode
from sluice.gym.scenarios import Networks, Scenarios
from sluice.simulator import Requests, Run

try:
    import gymnasium
    from gymnasium import spaces
    from gymnasium.envs.registration import EnvSpec
except ModuleNotFoundError as missing:
    raise ModuleNotFoundError("sluice.gym needs: pip install 'sluice-sdn[gym]'") from missing

Info = dict[str, Any]

_MOST_ROUTES = 64
_USUAL = Workload(load=2, count=2000)


class _Arguments(dict[str, Any]):
    """A spec's arguments. Each wrapper keeps a deep copy, which must not copy every request."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Arguments":
        return _Arguments(self)


class AdmissionEnv(gymnasium.Env[Observation, np.integer[Any] | int]):
    """An episode is a simulation, and a step decides one request: with `chains`, of any kind.

    The observation, the mask and the actions are those of `Chooser` and `ChainChooser`. The reward
    is the request's worth, if it is admitted. The seed of `reset` draws the network if there is a
    choice, the requests of a `Workload`, and the failures. `conditions` are those of `simulate`.
    """

    _spec: EnvSpec | None = None

    def __init__(
        self,
        network: Networks = "geant",
        requests: Workload | Requests | Path | str = _USUAL,
        settings: Settings | None = None,
        routes: int = Chooser.routes,
        render_mode: None = None,
        *,
        observation: str = Chooser.observes,
        chains: bool = False,
        **conditions: Any,
    ) -> None:
        if not (isinstance(routes, int) and 1 <= routes <= _MOST_ROUTES):
            raise InputError.at("routes", f"must be 1 to {_MOST_ROUTES}, not {quote(routes)}")
        if observation not in KINDS:
            raise InputError.at("observation", f"must be flat or graph, not {quote(observation)}")
        if not isinstance(chains, bool):
            raise InputError.at("chains", f"must be True or False, not {quote(chains)}")
        self._scenarios = Scenarios(network, requests, Conditions.parse(conditions))
        self._settings, self._layout = settings or Settings(), Layout(observation, routes, chains)
        self._episode: Episode | None = None
        #: The episode's network.
        self.network = self._scenarios.first
        self.observation_space = _space_of(self._layout)
        self.action_space = spaces.Discrete(1 + routes)

    @property
    def spec(self) -> EnvSpec | None:
        """How `gymnasium.make` made it."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, kwargs=_Arguments(spec.kwargs))

    @property
    def demand(self) -> Demand | None:
        """The request that the next step decides."""
        return self._episode.demand if self._episode else None

    @property
    def run(self) -> Run:
        """The episode's simulation. `run.finish()` gives its results, once it has ended."""
        if self._episode is None:
            raise AttributeError("there is no run yet; call reset()")
        return self._episode.run

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**62)) if seed is None else seed
        scenario = self._scenarios.draw(seed)
        self._episode = Episode(scenario, self._settings, self._layout)
        self.network = scenario.network
        return self._shown(self._episode)

    def step(self, action: np.integer[Any] | int) -> tuple[Observation, float, bool, bool, Info]:
        if self._episode is None or self._episode.demand is None:
            raise SluiceError("no episode is under way; call reset()")
        if not 0 <= action <= self._layout.routes:
            raise InputError.at("action", f"must be 0 to {self._layout.routes}, not {action}")
        reward = self._episode.act(int(action))
        observation, info = self._shown(self._episode)
        return observation, reward, self.demand is None, False, info

    def action_masks(self) -> NDArray[np.bool_]:
        """The action mask, under the name that sb3-contrib looks for."""
        if self._episode is None:
            return np.array([True] + [False] * self._layout.routes)
        return self._episode.menu.mask.astype(np.bool_)

    def copy(self) -> Self:
        """An independent environment in the same state, with the same random numbers to come.

        An episode that needs the controller's core is played again, so its copy takes as long.
        """
        return copy.deepcopy(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # These never change, and some of them grow with the network or the requests.
        shared = self._scenarios, self._settings, self._layout, self.network
        memo.update({id(part): part for part in (*shared, self.observation_space, self.spec)})
        twin = memo[id(self)] = copy.copy(self)
        if self._episode:
            memo[id(self._episode)] = self._episode.copy()
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def _shown(self, episode: Episode) -> tuple[Observation, Info]:
        observation = episode.menu.observation
        if self._layout.kind == "graph":
            observation = observation | {"graph": spaces.GraphInstance(*observation["graph"])}
        return observation, {"action_mask": episode.menu.mask.copy()}


def _space_of(layout: Layout) -> spaces.Space[Observation]:
    def shares(*shape: int) -> spaces.Box:
        return spaces.Box(0, 1, shape)

    if layout.kind == "flat":
        return shares(layout.flat_size)
    return spaces.Dict(
        graph=spaces.Graph(shares(layout.node_size), shares(layout.edge_size)),
        request=shares(layout.request_size),
        candidates=shares(layout.routes, layout.candidate_size),
    )


gymnasium.register("Sluice-v0", entry_point="sluice.gym:AdmissionEnv")
