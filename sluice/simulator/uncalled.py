"""Says which of the policies that were asked for would never be called."""

from collections.abc import Sequence

from algorithms.engine import deciding_setting
from algorithms.own.finding import find_own
from algorithms.routing.policy import Policy
from algorithms.settings import BUILT_IN, Settings
from netmodel.demand import Demand

_WHY = {
    "policy": "every request has a chain, and chains have policies of their own",
    "chain_policy": "no request has a chain of its own without replicas",
    "scaling_policy": "no request has a shared chain",
    "replica_policy": "no request asks for replicas",
    "joint_policy": "no requests without chains are decided jointly",
    "move_policy": "no request is in force while time passes, or the time between moves is inf",
}


def settings_in_use(demands: Sequence[Demand], jointly: bool = False) -> set[str]:
    """The settings whose policies decide some of these demands."""
    in_use = set(map(deciding_setting, demands))
    return in_use | {"joint_policy"} if jointly and "policy" in in_use else in_use


def uncalled(settings: Settings, in_use: set[str]) -> dict[str, str]:
    """By setting, a sentence about each policy that was asked for and decides nothing."""
    idle = [s for s in BUILT_IN if s not in in_use and s in settings.model_fields_set]
    if "policy" in idle and _sets_prices(settings, in_use):
        idle.remove("policy")
    return {
        s: f"--{s.replace('_', '-')} {settings.name_of(s)} is never called: {_WHY[s]}."
        for s in idle
    }


def _sets_prices(settings: Settings, in_use: set[str]) -> bool:
    """Whether the routing policy is there to set the prices of chains, or to turn them off."""
    if not any(getattr(settings, setting) == BUILT_IN[setting][0] for setting in in_use):
        return False
    if not settings.is_own("policy"):
        return settings.policy in ("priced", "shortest")
    own = find_own(settings, "policy")
    kind: type[Policy] = own if isinstance(own, type) else type(own)
    return kind.toll is not Policy.toll
