"""Finds the rules of other applications that take packets before Sluice's rules get them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from ipaddress import IPv4Address

from flowrules.diff import admits
from flowrules.rules import (
    ARP,
    CONTROLLER,
    IPV4,
    LABEL_PRIORITY,
    LLDP,
    SYSTEM_PRIORITY,
    Flow,
    spell,
)
from flowrules.text import match_text
from ryu_apps.core.channel import Channel, SwitchError
from ryu_apps.core.core import Core
from ryu_apps.core.loop import Future, first
from ryu_apps.core.records import Record
from ryu_apps.watch.rotation import Rotation

#: A switch has its turn this often, or less often in a large network.
_LAP_S, _SWITCHES_PER_ROUND = 5, 10
#: After a look, the next turns wait this many times as long as it took, up to a limit.
_REST, _LONGEST_REST_S = 50, 60
#: The doctor has so many switches looked at afresh, and waits this long for them.
_MOST_ASKED, _PATIENCE_S = 50, 1.0

#: The fields that some packets have in common.
_Packets = Mapping[str, int | str]


class Shadows:
    """Notes a `shadowing_rule` for each switch that has one. The rule is left alone."""

    def __init__(self, core: Core) -> None:
        self._core, self._loop, self._topology = core, core.loop, core.topology
        self._looks: dict[str, Future[None]] = {}
        self._channels = Rotation(core.installer.channels, _LAP_S)
        self._quiet_until = 0.0
        core.installer.on_up.append(lambda c: c.closed.then(partial(self._forget, c.name)))
        self._loop.every(1, self._round, bulk=True)

    async def _round(self) -> None:
        if self._loop.now >= self._quiet_until:
            for channel in self._channels.take(_SWITCHES_PER_ROUND, self._loop.now):
                self._begin(channel)

    def _forget(self, switch: str) -> None:
        self._note(switch, "discovery", None)
        self._note(switch, "requests", None)

    async def check_again(self) -> None:
        """Look now, since a switch sends no word of a new rule. Those that had one come first."""
        channels = self._core.installer.channels()
        channels.sort(key=lambda channel: not self._topology.shadowed(channel.name))
        patience = self._loop.sleep(_PATIENCE_S)
        for look in [self._begin(channel) for channel in channels[:_MOST_ASKED]]:
            await first(look, patience)

    def _begin(self, channel: Channel) -> Future[None]:
        if channel.name not in self._looks:
            self._looks[channel.name] = self._loop.spawn(self._look(channel))
        return self._looks[channel.name]

    async def _look(self, channel: Channel) -> None:
        switch, began = channel.name, self._loop.now
        try:
            with suppress(SwitchError):
                flows = await channel.foreign_flows()
                flows.sort(key=lambda flow: -flow.priority)
                self._note(switch, "discovery", await self._over_discovery(flows))
                self._note(switch, "requests", await self._over_requests(switch, flows))
        finally:
            del self._looks[switch]
            rest_s = min(_REST * (self._loop.now - began), _LONGEST_REST_S)
            self._quiet_until = max(self._quiet_until, self._loop.now + rest_s)

    def _note(self, switch: str, victim: str, found: tuple[Flow, str] | None) -> None:
        symptoms = self._topology.symptoms
        if found is None or (victim == "requests" and self._is_named(switch, found[0])):
            symptoms.clear("shadowing_rule", (switch, victim))
            return
        flow, what = found
        message = (
            f"{_name(flow)} {'takes' if flow.actions else 'drops'} {what}; delete it, or give it "
            f"a priority below {LABEL_PRIORITY}; `sluice flows {switch}` shows it"
        )
        symptoms.note("shadowing_rule", (switch, victim), message)

    def _is_named(self, switch: str, flow: Flow) -> bool:
        """Whether a rule has been reported already, for what it does to discovery."""
        finding = self._topology.symptoms.about("shadowing_rule", (switch, "discovery"))
        return finding is not None and finding.message.startswith(_name(flow))

    async def _over_discovery(self, flows: list[Flow]) -> tuple[Flow, str] | None:
        async for flow in self._loop.paced(flows):
            if flow.priority >= SYSTEM_PRIORITY and ("output", CONTROLLER) not in flow.actions:
                if not set(dict(flow.match)) - {"in_port"} and self._takes_all(flow, IPV4):
                    return flow, "all packets, so no link or host can be found there"
                if self._takes_all(flow, LLDP):
                    return flow, "LLDP, so no link can be found there"
                if self._takes_all(flow, ARP):
                    return flow, "ARP, so no host can be found there"
        return None

    async def _over_requests(self, switch: str, flows: list[Flow]) -> tuple[Flow, str] | None:
        paced = self._loop.paced
        async for flow in paced(flows):
            if self._takes_all(flow, IPV4):
                return flow, "IPv4 packets before the rules of requests get them"
        flows = [flow for flow in flows if dict(flow.match).get("eth_type", IPV4) == IPV4]
        if not flows:
            return None
        async for record in paced(list(self._core.view.records.values())):
            for priority, packets in self._packets(record, switch):
                async for flow in paced(flows):
                    if flow.priority >= priority and _overlaps(flow, packets):
                        return flow, f"packets of request {record.id}"
        return None

    def _takes_all(self, flow: Flow, ethertype: int) -> bool:
        """Whether a rule matches a whole kind of frame, on every port or on one that is in use."""
        fields = dict(flow.match)
        if "in_port" in fields:
            port = flow.switch, _bits(fields.pop("in_port"))[0]
            if self._topology.is_edge(port) and not self._topology.hosts_at(port):
                return False
        return fields in ({}, {"eth_type": ethertype})

    def _packets(self, record: Record, switch: str) -> Iterator[tuple[int, _Packets]]:
        """What each of a request's entries on a switch should get, with the entry's priority."""
        if not (record.installed and ("table", switch) in record.installed.footprint):
            return
        hosts = self._topology.wiring.hosts
        for rule in self._core.installer.rules_of(record.circuit.serial):
            if not isinstance(rule, Flow) or rule.switch != switch or rule.table:
                continue
            for claim in record.circuit.claims:
                macs: dict[str, int | str] = {}
                for field, address in ("eth_src", claim.host), ("eth_dst", claim.destination):
                    if host := hosts.get(self._topology.host_name(address)):
                        macs[field] = host.mac
                # An ingress has a match of its own, and an entry for a label takes all the rest.
                matches = claim.matches_on(0)
                for match in matches[:1] if admits(rule) else matches:
                    yield rule.priority, dict(match) | macs | dict(rule.match)


def _name(flow: Flow) -> str:
    actions = ", ".join(map(spell, flow.actions)) or "drop"
    return (
        f"on {flow.switch}, another application's rule of priority {flow.priority} "
        f"(match: {match_text(dict(flow.match))}; actions: {actions})"
    )


def _overlaps(flow: Flow, packets: _Packets) -> bool:
    for field, value in flow.match:
        if field == "other":  # a match that cannot be read
            return False
        if field in packets:
            (one, mask), (other, other_mask) = _bits(value), _bits(packets[field])
            if (one ^ other) & mask & other_mask:
                return False
    return True


def _bits(value: int | str) -> tuple[int, int]:
    """A field's value and its mask, as numbers."""
    text, _, mask = str(value).partition("/")
    if "." in text:
        return int(IPv4Address(text)), int(IPv4Address(mask)) if mask else -1
    base = 16 if ":" in text else 10
    return int(text.replace(":", ""), base), int(mask.replace(":", ""), base) if mask else -1
