"""The policies of a sweep, as each workload has them: their settings, files and cells."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from algorithms.own.finding import check_params, setting_for
from algorithms.settings import BUILT_IN, Settings
from ryu_apps.paper.controller import moves_requests
from sluice.simulator.uncalled import uncalled
from sluice.sweeps.cells import Bound, Flags, Study
from sluice.sweeps.entries import Entry, Fields, Written, within
from sluice.sweeps.grid import PARAM, Choice, Contender
from sluice.sweeps.metrics import BOUNDS, Asked
from sluice.sweeps.own_files import add_policies
from sluice.trials.supplies import Supplies

#: The network, requests and conditions of a cell.
Scene = tuple[str, str | Flags, Flags]


class _Loaded(NamedTuple):
    policy: Choice
    settings: Settings
    flags: Flags
    code: str
    named: Sequence[str]
    notices: Sequence[str]


class Lineup:
    """Loads the policies once for each kind of workload, and adds their files to the supplies."""

    def __init__(
        self, policies: Sequence[Entry], metrics: Sequence[Asked], supplies: Supplies
    ) -> None:
        self._policies, self._supplies = policies, supplies
        self._metrics = tuple(asked for asked in metrics if asked.metric not in BOUNDS)
        self._bounds = [asked.metric for asked in metrics if asked.metric in BOUNDS]
        self._loaded: dict[frozenset[str], list[_Loaded]] = {}

    def contenders(self, scene: Scene, in_use: set[str], where: str) -> list[Contender]:
        """Each policy on a network and workload, whose requests the settings `in_use` decide."""
        kind = frozenset(in_use)
        if kind not in self._loaded:
            self._loaded[kind] = [self._load(entry, in_use) for entry in self._policies]
        # All are held to one bound, so it must allow for whichever needs the fewest entries.
        sharing = any(loaded.settings.entries == "shared" for loaded in self._loaded[kind])
        entries = "entries", "shared" if sharing else "own"
        contenders = []
        for policy, settings, flags, code, named, notices in self._loaded[kind]:
            label, params = f"{policy.label} {where}", json.dumps(settings.params)
            study = Study(*scene, flags, label, params, code, self._metrics)
            bounds = {}
            for metric in self._bounds:
                objective = "objective", settings.objective if metric == "bound" else "bandwidth"
                bounds[metric] = Bound(*scene, (entries, objective), f"{metric} {where}", metric)
            contenders.append(Contender(policy, study, bounds, named, notices))
        return contenders

    def _load(self, entry: Entry, in_use: set[str]) -> _Loaded:
        policy, fields = entry.choice, dict(entry.fields)
        flags = {f: value for f, value in policy.flags.items() if not f.startswith(PARAM)}
        named = [setting for setting in policy.stated if setting in BUILT_IN]
        if "policy" in named:
            taken = set(named) - {"policy"}
            with within(entry.at, fields):
                setting = setting_for(flags["policy"], in_use - taken)
            flags[setting] = flags.pop("policy")
            fields[setting] = fields["policy"]
            named[named.index("policy")] = setting
        with within(entry.at, fields):
            settings = Settings.parse(flags | {"params": _params(policy.flags)})
            code = add_policies(self._supplies, settings)
        called = in_use | {"move_policy"} if moves_requests(settings) else in_use
        notices = list(uncalled(settings, called).values())
        return _Loaded(policy, settings, tuple(sorted(flags.items())), code, named, notices)

    def check_parameters(self, common: Fields) -> None:
        """Refuse a parameter that no policy of any cell takes, where it is written."""
        runs = {
            tuple(map(loaded.settings.name_of, BUILT_IN)): loaded.settings
            for kind in self._loaded.values()
            for loaded in kind
        }
        takers = [settings.model_copy(update={"params": {}}) for settings in runs.values()]
        every = (common, *(entry.fields for entry in self._policies))
        places = {name: w.at for fields in every for name, w in _params(fields).items()}
        for name, at in places.items():
            with within(at, {"params": Written(at, None)}):
                check_params([*takers, Settings(params={name: None})])


def _params(flags: Mapping[str, Any]) -> dict[str, Any]:
    return {f.removeprefix(PARAM): flags[f] for f in sorted(flags) if f.startswith(PARAM)}
