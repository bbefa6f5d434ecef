"""Decides who has each address, from what hosts claim and whether its owner still answers."""

import math

from flowrules.wiring import Attachment
from ryu_apps.core.channel import SwitchError
from ryu_apps.core.view import View
from ryu_apps.discovery.arp_checks import Verdict, judge
from ryu_apps.discovery.interfaces import Interfaces
from ryu_apps.discovery.throttle import Throttle
from ryu_apps.openflow import frames
from ryu_apps.openflow.switches import Switches

PROBES, PROBE_GAP_S = 4, 0.25
SYMPTOM_S = 30
_MOST_CONTESTS_PER_PORT = 8
#: Hosts are searched for on the file's VLANs, and on others that hosts use, up to this many in all.
_MOST_VLANS = 16
#: For so many seconds a floating address is asked for, until its owner has let go of it.
_HANDOVER_S = 5
#: How long the doctor tells of a host that wants the address of one which is silent.
_STRANDED_S = 86_400


class Owners:
    """A host that is in a request keeps its address even while it is silent, unless that floats."""

    def __init__(self, switches: Switches, view: View, throttle: Throttle) -> None:
        self._switches, self._topology, self._loop = switches, switches.topology, switches.loop
        self._in_request, self._throttle = view.involves, throttle
        self.interfaces = Interfaces(switches)
        #: The claim to each host whose owner is being probed, and when each host last spoke.
        self._contests: dict[str, Attachment] = {}
        self._spoke_at: dict[str, float] = {}
        #: The hosts that are silent while another claims their address.
        self._stranded: set[str] = set()

    def _attach(self, name: str, claim: Attachment) -> None:
        self._topology.attach(name, claim)
        vlans = self._topology.vlans
        vlans.add(claim.vlan if len(vlans) < _MOST_VLANS else None)
        self._stranded.discard(name)
        for code in ("unanswered_arp", "misplaced_host", "refused_claim"):
            self._topology.symptoms.clear(code, name)
        self.interfaces.located(name, claim)

    def _note_refusal(self, name: str, claim: Attachment) -> None:
        topology, declared = self._topology, self._topology.declared_hosts.get(name)
        # One whose port and MAC are declared counts as up without having answered.
        doubted = not topology.host_is_up(name) or name in topology.hosts_at(claim[:2])
        if declared and doubted and (difference := topology.difference(declared, claim)):
            topology.symptoms.note("misplaced_host", name, difference, SYMPTOM_S)
        elif claim.ip in topology.declared.gateways:
            message = (
                f"{claim.ip} is in `gateways`, but a host on port {claim.port} of {claim.switch} "
                "has it; take it out, and reserve to and from that router with prefixes"
            )
            topology.symptoms.note("owned_gateway", name, message, SYMPTOM_S)
        if name in topology.wiring.hosts and name not in self._stranded:
            topology.symptoms.note("refused_claim", name, self._refusal(name, claim), SYMPTOM_S)

    def _refusal(self, name: str, claim: Attachment) -> str:
        owner, silent = self._topology.wiring.hosts[name], name in self._stranded
        return (
            f"{claim.mac} on port {claim.port} of {claim.switch} claims {claim.ip}, which stays "
            f"with {owner.mac} on port {owner.port} of {owner.switch}"
            f"{', though that no longer answers' if silent else ''}; if the address may move "
            f"between machines, put `floating: [{claim.ip}]` in the network file"
        )

    def learn(self, claim: Attachment, arp: frames.Arp) -> None:
        """A host has said in some ARP message that it has an address."""
        topology = self._topology
        name = topology.host_name(claim.ip)
        if topology.host_is_up(name):
            if topology.wiring.hosts[name] == claim:
                self._spoke(name)
            if self.interfaces.hear(name, claim, arp) or topology.wiring.hosts[name] == claim:
                return
        verdict = judge(topology, claim, self._in_request)
        if verdict is Verdict.ACCEPT:
            self._attach(name, claim)
            return
        if verdict is Verdict.REFUSE:
            self._note_refusal(name, claim)
        if topology.host_is_up(name) and name not in self._contests:
            ports = [(other.switch, other.port) for other in self._contests.values()]
            if ports.count((claim.switch, claim.port)) < _MOST_CONTESTS_PER_PORT:
                self._contests[name] = claim
                self._loop.spawn(self._contest(name))
        elif verdict is Verdict.IF_SILENT and name in self._contests:
            self._contests[name] = claim

    def _spoke(self, name: str) -> None:
        self._spoke_at[name] = self._loop.now
        if name in self._stranded:
            self._stranded.remove(name)
            self._topology.symptoms.clear("refused_claim", name)

    async def _contest(self, name: str) -> None:
        """If its owner is silent, an address goes to the latest claim that may have it."""
        topology, owner = self._topology, self._topology.wiring.hosts[name]
        # The new holder of a floating address may announce it before the old one has let go.
        until = self._loop.now + (_HANDOVER_S if owner.ip in topology.declared.floating else 0)
        try:
            while not await self.stays_silent(name, owner):
                if self._loop.now >= until:
                    return
            claim = self._contests[name]
            if topology.wiring.hosts[name] != owner:
                return
            if judge(topology, claim, self._in_request) is not Verdict.REFUSE:
                self._attach(name, claim)
            else:
                self._stranded.add(name)
                topology.symptoms.note(
                    "refused_claim", name, self._refusal(name, claim), _STRANDED_S
                )
        except SwitchError:
            pass  # the owner could not be asked, so it keeps its address
        finally:
            del self._contests[name]

    async def stays_silent(self, name: str, owner: Attachment) -> bool:
        """Whether a host answers none of a second's probes."""
        began = self._loop.now
        for _ in range(PROBES):
            channel = self._switches.channel(owner.switch)
            channel.emit(frames.arp_probe(owner.ip, owner.mac, owner.vlan), [owner.port])
            # The wait starts once the probe has left, so that a backlog is not taken for silence.
            await channel.send(())
            await self._loop.sleep(PROBE_GAP_S)
            if self._spoke_at.get(name, -math.inf) >= began:
                return False
        return self._throttle.heard_all_since((owner.switch, owner.port), began)
