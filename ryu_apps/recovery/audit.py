"""Finds and mends rules that were deleted or changed behind the controller's back."""

import logging
import time
from collections.abc import Hashable

from flowrules.rules import Rule
from netmodel.errors import SluiceError
from ryu_apps.admission.deployer import Deployer
from ryu_apps.framework import every, sleep
from ryu_apps.openflow.channel import Channel
from ryu_apps.openflow.tables import TableReader

log = logging.getLogger(__name__)

#: The audit rests this many times as long as it has worked, so it takes a twentieth of the hub.
_REST = 19


class Audit:
    """Reads the switches in turn, without the lock, and takes it only over a difference."""

    def __init__(self, deployer: Deployer, interval_s: float) -> None:
        self._topology = deployer.topology
        self._installer = deployer.installer
        self._readers: dict[str, TableReader] = {}
        every(interval_s, self.run)

    def run(self) -> None:
        """Check each switch that is up."""
        for name, switch in list(self._topology.switches.items()):
            if switch.up and not self._topology.settling:
                try:
                    self._check(self._installer.switches.channel(name))
                except SluiceError as error:
                    log.warning("cannot audit %s: %s", name, error)

    def _check(self, channel: Channel) -> None:
        installer, switch = self._installer, channel.name
        reader = self._readers.setdefault(switch, TableReader())
        before, revision = installer.desired(switch), installer.revision
        rules = reader.read(channel, before, _rest)
        start = time.thread_time()
        have: dict[Hashable, Rule] = {rule.key: rule for rule in rules}
        suspects = [] if have == before else _differing(have, before)
        if suspects:
            with installer.lock:
                # A request that was changed during the read is left for the next audit.
                unexplained = any(not installer.touched_since(revision, r) for r in suspects)
                if unexplained and (
                    edits := installer.mend(
                        channel, reader.read(channel, installer.desired(switch))
                    )
                ):
                    log.warning("the audit sent %d repairs to %s", edits, switch)
        else:
            _rest(time.thread_time() - start)


def _differing(have: dict[Hashable, Rule], want: dict[Hashable, Rule]) -> list[Rule]:
    keys = (key for key in have.keys() | want.keys() if have.get(key) != want.get(key))
    return [want.get(key) or have[key] for key in keys]


def _rest(worked_s: float) -> None:
    sleep(_REST * worked_s)
