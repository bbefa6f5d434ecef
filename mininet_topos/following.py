"""Applies a changed network file to a running lab, as far as that can be done."""

from collections import defaultdict
from pathlib import Path

from mininet_topos.cabling import Cable, wire
from mininet_topos.folder import DESCRIPTION, LabFolder, read_description
from mininet_topos.running import RunningLab
from mininet_topos.tools import run, warn
from netmodel.errors import some_of
from netmodel.network import Network


def follow(state: Path, network: Network) -> None:
    """Give cables their new rates and delays, and agents a new file. No lab need be running."""
    folder = LabFolder(state)
    manifest = folder.read()
    if not (manifest and manifest.shaper and folder.is_claimed()):
        return
    lab, network = RunningLab(state), network.with_hosts()
    before = _by_ends(read_description(folder.path / DESCRIPTION))
    folder.describe(network)
    lacking = []
    for ends, cables in _by_ends(network).items():
        a, b = sorted(ends)
        built = a in manifest.nodes and b in manifest.nodes[a].interfaces
        if not built or len(lab.interfaces(a, b)) != len(cables):
            lacking.append(f"{a} - {b}")
        elif ends in before and _shapes(cables) != _shapes(before[ends]):
            for near, far in (a, b), (b, a):
                in_host = not manifest.nodes[near].is_switch
                interfaces = lab.interfaces(near, far)
                lines: list[str] = []
                for interface, old, new in zip(interfaces, before[ends], cables, strict=False):
                    lines += manifest.shaper.changes(interface, old, new, in_host)
                run(lab.command(near, ["tc", "-batch", "-"]), "".join(f"{x}\n" for x in lines))
    if lacking:
        warn(f"The lab gets no new cables until it starts again: {some_of(lacking)}.")


def _by_ends(network: Network) -> dict[frozenset[str], list[Cable]]:
    cables = defaultdict(list)
    for cable in wire(network).cables:
        cables[frozenset((cable.a.node, cable.b.node))].append(cable)
    return cables


def _shapes(cables: list[Cable]) -> list[tuple[float | None, float, float]]:
    """All that a running lab can change about some cables."""
    return [(cable.mbps, cable.delay_ms, cable.buffer_ms) for cable in cables]
