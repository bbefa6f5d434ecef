"""Finds the policies that the settings name, and checks that each suits its setting."""

from collections.abc import Collection, Iterable
from typing import Any

from algorithms.routing.policy import Policy
from algorithms.settings import BUILT_IN, Settings
from algorithms.user_code import load, parameters_of
from netmodel.errors import InputError, unknown


def is_routing_policy(found: object) -> bool:
    """Whether it is a subclass of `Policy`, or an instance of one."""
    return issubclass(found, Policy) if isinstance(found, type) else isinstance(found, Policy)


def find_own(settings: Settings, setting: str) -> Any:
    """The user's policy that a setting has, or `InputError` if it is of the wrong kind."""
    found, name = load(setting, getattr(settings, setting)), settings.name_of(setting)
    if setting == "policy" and not is_routing_policy(found):
        raise InputError.at(setting, f"{name} is not a subclass of sluice.Policy")
    if setting != "policy" and (is_routing_policy(found) or not callable(found)):
        hint = "; a Policy decides only unicast and multicast" if is_routing_policy(found) else ""
        raise InputError.at(setting, f"{name} is not a function from a Problem to a Plan{hint}")
    return found


def setting_for(name: str, in_use: Collection[str]) -> str:
    """The setting that a policy's bare name is meant for, given those that decide a workload."""
    others = sorted(setting for setting in in_use if setting != "policy")
    if ":" not in name:
        for setting in (*others, "policy"):
            if name in BUILT_IN[setting]:
                return setting
        # The name is unknown, and this is the setting under which that is reported.
        return others[0] if others and len(in_use) == 1 else "policy"
    if not others or is_routing_policy(load("policy", name)):
        return "policy"
    if len(others) > 1:
        raise InputError.at("policy", f"say whether {name} is the {' or the '.join(others)}")
    return others[0]


def own_policies(settings: Settings) -> dict[str, Any]:
    """Each policy of the user's, by its setting."""
    return {s: find_own(settings, s) for s in BUILT_IN if settings.is_own(s)}


def check_params(runs: Iterable[Settings]) -> None:
    """Raise `InputError` for a parameter that no policy of these runs takes.

    Policies that name no parameters at all may be reading `settings.params`.
    """
    runs = list(runs)
    policies = [policy for settings in runs for policy in own_policies(settings).values()]
    taken = [parameter for policy in policies for parameter in parameters_of(policy)]
    if (policies and not taken) or any(p.kind is p.VAR_KEYWORD for p in taken):
        return
    names = list(dict.fromkeys(parameter.name for parameter in taken))
    strays = [name for settings in runs for name in settings.params if name not in names]
    if strays:
        why = "" if policies else ": only a policy of your own takes any"
        raise InputError.at("params", unknown("parameter", strays[0], names) + why)
