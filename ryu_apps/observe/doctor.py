"""Compares the network file with the network, and names what would keep traffic from flowing."""

import logging
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterator, Sequence

from netmodel.network import Host, Link
from netmodel.units import to_ms
from ryu_apps.core.installer import Installer
from ryu_apps.core.symptoms import Finding
from ryu_apps.core.topology import Topology

log = logging.getLogger(__name__)

_ROUND_S = 1.0
#: Much is missing for a moment while a network starts, so a finding must last before it is logged.
_LOG_AFTER_S = 3.0
#: Switches take this long to reconnect.
_LOG_ABSENCE_AFTER_S = 10.0
_MOST_LOGGED = 20
#: These are logged as they happen.
_EVENTS = ("switch_down", "link_down", "refusing")


class Doctor:
    """Gives the findings when asked, and logs each once. `listening` is where switches connect.

    The `checks` ask switches about what they send no word of.
    """

    def __init__(
        self, installer: Installer, listening: str, checks: Sequence[Callable[[], Awaitable[None]]]
    ) -> None:
        self._checks = checks
        self._installer, self._topology, self._listening = installer, installer.topology, listening
        self._revision, self._mismatches = -1, list[Finding]()
        self._since: dict[Finding, float] = {}
        self._logged: set[Finding] = set()
        self._counts: Counter[str] = Counter()
        installer.loop.every(_ROUND_S, self._round, bulk=True)

    async def examine(self) -> None:
        """Bring the findings up to date."""
        for check in self._checks:
            await check()

    def findings(self) -> list[Finding]:
        """What is wrong now; nothing for a sound network."""
        topology = self._topology
        if self._revision != topology.revision:
            self._revision = topology.revision
            self._mismatches = [*self._switches(), *_links(topology), *_measured(topology)]
        refusals = (
            Finding(
                "refusing",
                f"{switch} refuses this controller: {why}; {_REFUSAL_CURE}",
                ("switch", switch),
            )
            for switch, why in self._installer.refusing.items()
        )
        found = [*refusals, *topology.symptoms, *self._mismatches, *_attached(topology)]
        return [finding for finding in found if not self._is_explained(finding)]

    def _is_explained(self, finding: Finding) -> bool:
        """Whether a part only seems to be missing, since a rule keeps it from being heard."""
        topology = self._topology
        if finding.code == "missing_host":
            switches: Sequence[str] = [topology.declared_hosts[finding.subject[1]].switch]
        elif finding.code in ("missing_link", "link_down"):
            switches = finding.subject[1:]
        else:
            return False
        return any(topology.symptoms.about("shadowing_rule", (s, "discovery")) for s in switches)

    async def _round(self) -> None:
        now = self._installer.loop.now
        self._topology.symptoms.age(now)
        current = () if self._topology.settling else self.findings()
        self._since = {finding: self._since.get(finding, now) for finding in current}
        for finding, since in self._since.items():
            absent = finding.code in ("no_switch", "missing_switch", "missing_server")
            due = now - since >= (_LOG_ABSENCE_AFTER_S if absent else _LOG_AFTER_S)
            news = finding not in self._logged and finding.code not in _EVENTS
            if due and news and self._counts[finding.code] < _MOST_LOGGED:
                self._counts[finding.code] += 1
                self._logged.add(finding)
                log.warning("%s", finding.message)

    def _switches(self) -> Iterator[Finding]:
        topology = self._topology
        declared = {switch.name: switch for switch in topology.declared.switches}
        point = f"point it at {self._listening}, with OpenFlow 1.3"
        if topology.why_no_switch():
            yield Finding(
                "switch_down" if topology.switches else "no_switch",
                f"no switch is connected; start each, and {point} (Mininet: `--controller remote`)",
            )
            return
        for name, dpid in topology.declared.dpids.items():
            if not topology.switch_is_up(name):
                yield Finding(
                    "switch_down" if name in topology.switches else "missing_switch",
                    f"switch {name} (datapath id {dpid}) is not connected; {point}, or correct its "
                    "dpid in the network file",
                    ("switch", name),
                )
        for name, state in topology.switches.items():
            if not state.up:
                continue
            if declared and name not in declared:
                yield Finding(
                    "undeclared_switch",
                    f"switch {name} (datapath id {state.dpid}) is not in the network file; add it, "
                    "or give its dpid to the switch that it should be",
                    ("switch", name),
                )
            elif (
                declared
                and "tcam" in declared[name].model_fields_set
                and state.tcam < declared[name].tcam
            ):
                yield Finding(
                    "small_table",
                    f"switch {name} has room for {state.tcam} entries, and the network file "
                    f"gives {declared[name].tcam}; the smaller is booked, so correct its tcam",
                    ("switch", name),
                )
            if state.features.meters == 0:
                yield Finding(
                    "no_meters",
                    f"switch {name} has no meters, so no request can begin there; Open vSwitch has "
                    "them from 2.10 on Linux 4.15, or with datapath_type=netdev",
                    ("switch", name),
                )


_REFUSAL_CURE = (
    "it must let Sluice be its master and add its system entries to table 0, and for --best-effort "
    "have a table 1"
)


def _links(topology: Topology) -> Iterator[Finding]:
    for link in topology.declared.links:
        a, b = link.a, link.b
        if topology.cable_is_up((a, b)) or not all(map(topology.switch_is_up, (a, b))):
            continue
        if (a, b) in topology.wiring.ports:
            yield Finding(
                "link_down",
                f"link {a} - {b} is down; check its cable and its ports",
                ("link", a, b),
            )
        else:
            yield Finding(
                "missing_link",
                f"link {a} - {b} is in the network file, but has never been heard; check its cable "
                "and that LLDP passes, or take it out of the file",
                ("link", a, b),
            )
    assumed = f"{Link.model_fields['mbps'].default:g} Mbit/s"
    for link in filter(topology.link_is_up, topology.links()):
        a, b = link.a, link.b
        declared = topology.declared_links.get(frozenset((a, b)))
        if declared is None and not topology.declared.switches:
            yield Finding(
                "assumed_speed",
                f"there is no network file, so the speed of each link is assumed to be {assumed}; "
                "give --network, which may be your Mininet script",
            )
            return
        if declared is None:
            yield Finding(
                "undeclared_link",
                f"link {a} - {b} is not in the network file, so its speed is assumed to be "
                f"{assumed}; add it with its mbps",
                ("link", a, b),
            )
        elif (a, b) in topology.cables or len(declared.cables) > 1:
            yield Finding(
                "parallel_cables",
                f"link {a} - {b} is parallel cables, of which one carries at a time, so "
                f"{link.mbps:g} of its {declared.mbps:g} Mbit/s can be booked; to use all, make "
                "them one port, such as a Linux bond, and give the link one cable in the network "
                "file (a bond of `ovs-vsctl add-bond` stays several ports to OpenFlow)",
                ("link", a, b),
            )


def _measured(topology: Topology) -> Iterator[Finding]:
    for (a, b), measures in sorted(topology.measures.items()):
        if not topology.cable_is_up((a, b)):
            continue
        if measures.longer_us and topology.gives_delay(a, b):
            yield Finding(
                "wrong_delay",
                f"link {a} - {b} has a delay of {to_ms(measures.longer_us):.1f} ms, and is routed "
                f"by the {to_ms(topology.stated_us(a, b)):g} ms that the network file gives; "
                "correct its delay_ms, or leave that out",
                ("link", a, b),
            )
        if topology.has_small_mtu(a, b):
            yield Finding(
                "small_mtu",
                f"link {a} - {b} has an MTU of {measures.mtu}, not {topology.wanted_mtu(a, b)}, "
                "and drops larger packets without a word, so TCP may hang; raise it, or lower that "
                "of the hosts and give the link's mtu in the network file",
                ("link", a, b),
            )


def _attached(topology: Topology) -> Iterator[Finding]:
    strangers = defaultdict(list)
    for name, place in topology.wiring.hosts.items():
        if name not in topology.declared_hosts:
            strangers[place.switch].append(name)
    for host in topology.declared.hosts:
        if topology.switch_is_up(host.switch):
            yield from _host(topology, host, strangers[host.switch])
    for server in topology.declared.servers:
        if topology.switch_is_up(server.switch) and not topology.server_is_up(server):
            cure = (
                "check its cable" if topology.server_is_down(server) else "run `sluice agent` on it"
            )
            yield Finding(
                "missing_server", f"server {server.name} is not up; {cure}", ("server", server.name)
            )


def _host(topology: Topology, host: Host, strangers: list[str]) -> Iterator[Finding]:
    name, place = host.name, topology.wiring.hosts.get(host.name)
    if place and topology.host_is_up(name):
        if difference := topology.difference(host, place):
            yield Finding("misplaced_host", difference, ("host", name))
    elif not topology.symptoms.about("misplaced_host", name):
        instead = f", where {', '.join(strangers[:3])} does" if strangers else ""
        yield Finding(
            "missing_host",
            f"host {name} ({topology.declared.addresses[name]}) does not answer ARP on "
            f"{host.switch}{instead}; check its cable, and its ip and vlan in the network file",
            ("host", name),
        )
