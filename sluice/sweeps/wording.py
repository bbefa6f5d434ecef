"""The flags, policies and networks of a sweep, in words that suit a paper's plots."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

from algorithms.settings import BUILT_IN
from sluice.networks import SEED
from sluice.sweeps.entries import spelled
from sluice.sweeps.grid import PARAM, Choice, Site

#: What a flag is called, and its unit. Any other is called by its name.
_WORDS = {
    "count": ("requests", ""),
    "load": ("offered load", ""),
    "matrix_slots": ("length of a matrix", "slots"),
    "min_mbps": ("smallest rate", "Mbit/s"),
    "max_mbps": ("largest rate", "Mbit/s"),
    "rate_tail": ("Pareto shape of rates", ""),
    "multicast": ("multicast share", ""),
    "skew": ("share between hot pairs", ""),
    "shift": ("shifting hot pairs", ""),
    "per_slot": ("arrival rate", "requests per slot"),
    "day": ("length of a day", "slots"),
    "swing": ("daily swing", ""),
    "min_slots": ("shortest stay", "slots"),
    "max_slots": ("longest stay", "slots"),
    "stay_tail": ("Pareto shape of stays", ""),
    "mean_slots": ("mean stay", "slots"),
    "continuous": ("continuous time", ""),
    "chain": ("longest chain", "functions"),
    "min_delay_ms": ("tightest delay bound", "ms"),
    "max_delay_ms": ("loosest delay bound", "ms"),
    "min_replicas": ("fewest replicas", ""),
    "max_replicas": ("most replicas", ""),
    "warmup": ("warm-up", "slots"),
    "until": ("length of the run", "slots"),
    "hide_stays": ("hidden stays", ""),
    "mtbf": ("mean time between failures", "slots"),
    "mttr": ("mean time to repair", "slots"),
    "jointly": ("joint decisions", ""),
    "horizon": ("horizon", "requests"),
    "alpha": ("base of table weights α", ""),
    "beta": ("base of link weights β", ""),
    "sigma": ("admission threshold σ", ""),
    "replica_alpha": ("base of server weights α", ""),
    "replica_threshold": ("admission threshold", ""),
    "revert_s": ("time between moves", "s"),
    "time_limit_s": ("time limit", "s"),
}
#: A legend has less room than an axis.
_SYMBOLS = {"alpha": "α", "beta": "β", "sigma": "σ", "replica_alpha": "α"}


def axis_label(field: str) -> str:
    """A flag in words, with its unit."""
    words, unit = _words(field)
    if field.startswith(PARAM):
        return f"Parameter {words}"
    words = words[0].upper() + words[1:]
    return f"{words} ({unit})" if unit else words


def number(value: Any) -> str:
    """A flag's value."""
    return re.sub(r"^(-?)inf$", r"\1∞", spelled(value))


def network_names(sites: Iterable[Site]) -> dict[Site, str]:
    """Each network's `name`, or else its spec without folders, a suffix or the seed."""

    def short(spec: str) -> str:
        first, *options = spec.split(",")
        if ":" not in first and PurePath(first).suffix:
            first = PurePath(first).stem
        return ",".join([PurePath(first).name, *(o for o in options if SEED not in o)])

    sites = list(dict.fromkeys(sites))
    names = _distinct({site.label: site.name or short(site.spec) for site in sites})
    return {site: names[site.label] for site in sites}


def policy_names(policies: Sequence[Choice], along: str | None = None) -> dict[str, str]:
    """By label, what a legend calls each policy. The flag that a chart runs `along` is left out."""
    keys = {p.label: p.family if along and p.axis == along else p.label for p in policies}
    words = {}
    for policy in policies:
        left_out = along if policy.axis == along else None
        shown = [field for field in policy.shown if field != left_out]
        words[keys[policy.label]] = _described(policy, shown) or "default"
    names = _distinct(words)
    return {label: names[key] for label, key in keys.items()}


def workload_name(workload: Choice, varying: Iterable[str], along: str | None = None) -> str:
    """A workload's `name`, with those of its flags that tell it from others."""
    return _described(workload, [f for f in workload.shown if f in varying and f != along])


def _distinct(names: Mapping[str, str]) -> dict[str, str]:
    """Where two would have the same short name, each keeps its key."""
    counts = Counter(names.values())
    return {key: name if counts[name] == 1 else key or name for key, name in names.items()}


def _described(choice: Choice, fields: Iterable[str]) -> str:
    phrases = (_phrase(field, choice.flags[field]) for field in fields)
    return ", ".join(filter(None, (choice.name, *phrases)))


def _phrase(field: str, value: Any) -> str:
    if field in BUILT_IN:
        return str(value).rpartition(":")[2].replace("_", " ")
    if field in ("requests", "events", "matrices"):
        return PurePath(value).stem
    words, unit = _words(field)
    if field in _SYMBOLS or field.startswith(PARAM):
        return f"{_SYMBOLS.get(field, words)} = {number(value)}"
    if isinstance(value, tuple):
        return f"{words} {' and '.join(map(str, value))}"
    if isinstance(value, bool):
        return words if value else f"no {words}"
    return f"{words} {number(value)} {unit}".rstrip()


def _words(field: str) -> tuple[str, str]:
    return _WORDS.get(field, (field.removeprefix(PARAM).replace("_", " "), ""))
