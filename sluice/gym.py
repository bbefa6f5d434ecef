"""Admission as a Gymnasium environment. Only this module needs the `gym` extra."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from algorithms.books import Books
from algorithms.routing.chooser import Chooser, Observation
from algorithms.settings import Settings
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.errors import InputError, SluiceError, quote
from netmodel.network import Network
from netmodel.workloads import Workload, generate
from sluice.networks import load_network
from sluice.simulator import Requests, Run, load_requests, to_demands

try:
    import gymnasium
except ModuleNotFoundError as missing:
    raise ModuleNotFoundError("sluice.gym needs: pip install 'sluice-sdn[gym]'") from missing

Info = dict[str, Any]

_MOST_ROUTES = 64
_USUAL = Workload(load=2, count=2000)


class _Told(Chooser):
    """A policy that returns the outcome of the learning agent's latest action."""

    outcome: Outcome

    def decide(self, ledger: Books, demand: Demand) -> Outcome:
        return self.outcome


class AdmissionEnv(gymnasium.Env[Observation, np.integer[Any] | int]):
    """An episode is a simulation, and a step decides one unicast or multicast request.

    The observation, the mask and the actions are those of `Chooser`. The reward is the request's
    value under `settings.objective`, if it is admitted. A `Workload` is drawn anew for each
    episode, from the seed of `reset`; other requests are the same each time.
    """

    def __init__(
        self,
        network: Network | str = "geant",
        requests: Workload | Requests | Path | str = _USUAL,
        settings: Settings | None = None,
        routes: int = Chooser.routes,
        render_mode: None = None,
    ) -> None:
        if not (isinstance(routes, int) and 1 <= routes <= _MOST_ROUTES):
            raise InputError.at("routes", f"must be 1 to {_MOST_ROUTES}, not {quote(routes)}")
        self.network = network if isinstance(network, Network) else load_network(str(network))
        if isinstance(requests, Path | str):
            requests = load_requests(self.network, requests)
        elif not isinstance(requests, Workload):
            requests = to_demands(self.network, requests)
        self._requests = requests
        # The agent takes the place of the policy, which may be its own class and not trained yet.
        self._policy = _Told((settings or Settings()).model_copy(update={"policy": "shortest"}))
        self._policy.routes = routes
        self._offer = self._policy.blank()
        #: The request that the next step decides.
        self.demand: Demand | None = None
        self.observation_space = gymnasium.spaces.Box(0, 1, self._offer.observation.shape)
        self.action_space = gymnasium.spaces.Discrete(1 + routes)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        super().reset(seed=seed)
        if isinstance(requests := self._requests, Workload):
            seed = int(self.np_random.integers(2**62)) if seed is None else seed
            requests = generate(self.network, requests.model_copy(update={"seed": seed}))
        if all(demand.chain for demand in requests):
            raise InputError.at("requests", "there is none without a chain for the agent to decide")
        #: The episode's simulation. `run.finish()` gives its results, once it has ended.
        self.run = Run(self.network, requests, self._policy.settings)
        self.run.engine.policy = self._policy
        return self._advance()

    def step(self, action: np.integer[Any] | int) -> tuple[Observation, float, bool, bool, Info]:
        if (demand := self.demand) is None:
            raise SluiceError("no episode is under way; call reset()")
        if not 0 <= action <= self._policy.routes:
            raise InputError.at("action", f"must be 0 to {self._policy.routes}, not {action}")
        self._policy.outcome = self._offer.outcome(int(action))
        observation, info = self._advance()
        rejected = isinstance(self.run.timetable.outcomes[demand.id], Reason)
        reward = 0.0 if rejected else self._policy.settings.value(demand)
        return observation, reward, self.demand is None, False, info

    def action_masks(self) -> NDArray[np.bool_]:
        """The action mask, under the name that sb3-contrib looks for."""
        return self._offer.mask.astype(np.bool_)

    def _advance(self) -> tuple[Observation, Info]:
        self.demand = demand = next((s for s in self.run.steps if isinstance(s, Demand)), None)
        policy, ledger = self._policy, self.run.ledger
        self._offer = policy.offer(ledger.room_for(demand), demand) if demand else policy.blank()
        return self._offer.observation, {"action_mask": self._offer.mask}


gymnasium.register("Sluice-v0", entry_point=f"{__name__}:AdmissionEnv")
