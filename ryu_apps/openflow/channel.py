"""A channel that speaks OpenFlow 1.3."""

import logging
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from flowrules import numbering
from flowrules.diff import Edit, rank
from flowrules.others import used_by_others
from flowrules.rules import ARP, LOCAL, Flow, Match, Meter, Rule
from flowrules.wiring import queue_number
from netmodel.agents import PROBE_ADDRESS, side_mac, side_of
from netmodel.decision import Bottleneck, Reason
from ryu_apps.core.channel import Channel, Counters, Probe, Refusals
from ryu_apps.core.loop import Future, Loop, first
from ryu_apps.core.topology import PortState
from ryu_apps.framework import has_guests, ofproto
from ryu_apps.openflow import decode, encode, frames
from ryu_apps.openflow.checks import Malformed
from ryu_apps.openflow.foreign import ForeignFlows
from ryu_apps.openflow.ids import Ids, NoId
from ryu_apps.openflow.listed import flow_packets, parse_meter
from ryu_apps.openflow.queries import WHOLE_COOKIE
from ryu_apps.openflow.tables import (
    TableReader,
    is_ours,
    meter_counters,
    read_meter_counters,
    read_rules,
)
from ryu_apps.openflow.wire import Wire

log = logging.getLogger(__name__)

_LAST_XID = 0x7FFFFFFF
_PROBE_S = 0.1
_REPLIES = ofproto.OFPT_BARRIER_REPLY, ofproto.OFPT_MULTIPART_REPLY, ofproto.OFPT_ROLE_REPLY
_BARRIER_DUE, _ROLE_DUE = (ofproto.OFPT_BARRIER_REPLY, None), (ofproto.OFPT_ROLE_REPLY, None)
#: A query for one meter costs about as much as so many in the answer to one for all.
_FEW_METERS = 8
_MOST_RATES = 4096
#: The bits of a cookie in which `Ids` keeps what it takes from ids.
_ID_BITS = 2 * numbering.COOKIE_EXTENDED - (1 << 16)
_EXISTS = (
    (ofproto.OFPET_METER_MOD_FAILED, ofproto.OFPMMFC_METER_EXISTS),
    (ofproto.OFPET_GROUP_MOD_FAILED, ofproto.OFPGMFC_GROUP_EXISTS),
)


class _Exchange(NamedTuple):
    """Messages that a switch has been sent, and has yet to finish answering."""

    #: The type of the reply that is due and, for a multipart reply, the type of its body.
    due: tuple[int, int | None]
    #: The edits that were sent, by xid.
    edits: dict[int, Edit]
    #: The refusals or the parts that have come back so far.
    got: list[Any]


class OpenFlowChannel(Channel):
    """Matches what comes back to what was sent. Ports and frames go to `on_port` and `on_frame`."""

    def __init__(self, loop: Loop, name: str, datapath: Any, beacons: frames.Beacons) -> None:
        super().__init__(loop, name, datapath.id)
        self.address: str = datapath.address[0]
        self.tcp_port: int = datapath.address[1]
        #: What the switch says of itself, once its features have been read.
        self.description = ""
        self.is_open_vswitch = False
        #: The switch's own port, if it has one. Open vSwitch names it after the bridge.
        self.local: Any = datapath.ports.get(ofproto.OFPP_LOCAL)
        #: The ids of a switch that has few meters or groups.
        self.ids: Ids | None = None
        self.on_port: Callable[[OpenFlowChannel, int], None] = lambda *_: None
        self.on_frame: Callable[[OpenFlowChannel, int, bytes], None] = lambda *_: None
        found = [p for p in datapath.ports.values() if _is_usable(p.port_no, p.config, p.state)]
        self.ports = {p.port_no: _port_state(p.hw_addr, p.config, p.state) for p in found}
        #: Each port's configuration as the switch connected.
        self.configured: dict[int, int] = {port.port_no: port.config for port in found}
        self._wire: Wire = datapath.socket
        self.closed.then(self._wire.close)
        self._beacons, self._announcements = beacons, dict[int, bytes]()
        self._shared = has_guests()
        self._reader, self._foreign = TableReader(self), ForeignFlows(self)
        self._xid, datapath.xid = 0, _LAST_XID  # other applications take those above
        #: How the switch rounds each (rate, burst), and the pair that was sent for each meter.
        self._rounded: dict[tuple[int, int], tuple[int, int]] = {}
        self._given: dict[int, tuple[int, int]] = {}
        self._looked_up: dict[bytes, Future[None]] = {}
        #: By the xid of the last message.
        self._exchanges: dict[int, _Exchange] = {}
        #: The xid of the last gentle query, and its answer.
        self._unhurried = 0, Future[list[bytes]]()
        #: By port: the instances last probed, and those that have answered.
        self._probes: dict[int, tuple[set[int], set[int]]] = {}
        self._wire.share(self.take)

    def _next_xid(self) -> int:
        self._xid = self._xid % _LAST_XID + 1
        return self._xid

    def _exchange(self, data: bytes, exchange: _Exchange) -> Future[list[Any]]:
        if not self.closed.done:
            self._exchanges[self._xid] = exchange
            self._wire.sendall(data)
        return self.expect(self._xid, len(exchange.edits))

    def send(self, edits: Sequence[Edit]) -> Future[Refusals]:
        messages, by_xid, refusals, new_rates = [], {}, [], []
        last_phase = None
        for edit in sorted(edits, key=rank):
            try:
                sent = self.ids.outward(edit) if self.ids else edit
            except NoId:
                refusals.append((edit, Reason("tcam", f"{self.name} has no meter or group left")))
                continue
            if sent is None:
                continue
            phase = rank(edit)
            if last_phase is not None and phase != last_phase:
                messages.append(encode.barrier(0))
            last_phase = phase
            xid = self._next_xid()
            by_xid[xid] = edit
            messages.append(encode.message(sent, xid))
            if isinstance(meter := sent.rule, Meter):
                self._given.pop(meter.id, None)
                if sent.verb != "delete":
                    self._given[meter.id] = meter[2:]
                    if meter[2:] not in self._rounded:
                        new_rates.append(meter)
        messages.append(encode.barrier(self._next_xid()))
        answer = self._exchange(b"".join(messages), _Exchange(_BARRIER_DUE, by_xid, refusals))
        for meter in {meter[2:]: meter for meter in new_rates}.values():
            self._learn_rounding(meter, refusals)
        return answer

    def _learn_rounding(self, meter: Meter, refusals: Refusals) -> None:
        """Read a meter straight back, so that an audit can tell rounding from tampering."""

        def note() -> None:
            if answer.error or refusals:
                return
            for entry in decode.entries(answer.result()):
                held = parse_meter(self.name, entry)
                if held.id == meter.id:
                    self._rounded[meter[2:]] = held[2:]

        if len(self._rounded) > _MOST_RATES + len(self._given):
            in_use = self._rounded.keys() & self._given.values()
            self._rounded = {rate: self._rounded[rate] for rate in in_use}
        number = meter.id if self._may_ask_singly() else ofproto.OFPM_ALL
        answer = self.query(ofproto.OFPMP_METER_CONFIG, number.to_bytes(4) + bytes(4))
        answer.then(note)

    def query(self, kind: int, body: bytes = b"") -> Future[list[bytes]]:
        """The body of each part of a multipart reply; none if the switch does not support it."""
        request = encode.multipart(kind, body, self._next_xid())
        return self._exchange(request, _Exchange((ofproto.OFPT_MULTIPART_REPLY, kind), {}, []))

    async def query_gently(self, kind: int, body: bytes, patience_s: float) -> list[bytes]:
        """Like `query`, but the switch owes no answer: if none comes, there are just no parts.

        Most switches answer in order, so what is sent next is not overdue meanwhile. A ping goes
        first, or that would also excuse a switch that has fallen silent.
        """
        if not await self.answers():
            return []
        xid, answer = self._next_xid(), Future[list[bytes]]()
        self._exchanges[xid] = _Exchange((ofproto.OFPT_MULTIPART_REPLY, kind), {}, [])
        self._unhurried = xid, answer
        self._excused_until = self.loop.now + patience_s
        self._wire.sendall(encode.multipart(kind, body, xid))
        await first(answer, self.closed, self.loop.sleep(patience_s))
        self._exchanges.pop(xid, None)
        return answer.result() if answer.done else []

    def progress(self, xid: int, answer: Any = None) -> None:
        asked, unhurried = self._unhurried
        if xid >= asked and answer is not None:
            self._excused_until = min(self._excused_until, self.loop.now)
            if xid == asked:
                unhurried.set(answer)
        super().progress(xid, answer)

    async def request_role(self, role: int, generation: int) -> int | None:
        """The generation that the switch then has; None if it refuses."""
        request = encode.role(role, generation, self._next_xid())
        replies = await self._exchange(request, _Exchange(_ROLE_DUE, {}, []))
        return int.from_bytes(replies[0][:8]) if replies else None

    async def read(self, expected: Callable[[], int], gently: bool) -> list[Rule]:
        rules = await self._reader.read(expected, gently)
        known = (self.as_given(rule) async for rule in self.loop.paced(rules))
        return [r async for r in known if r and (isinstance(r, Flow) or is_ours(r))]

    async def foreign_flows(self) -> list[Flow]:
        return await self._foreign.read()

    async def used_by_others(self) -> set[Hashable]:
        rules = await read_rules(self)
        keys = used_by_others(rules)
        theirs = (self.ids.inward(r) if self.ids else r for r in rules if r.key in keys)
        return {rule.key for rule in theirs if rule}

    def _may_ask_singly(self) -> bool:
        """Some switches mishandle a query for one meter, so it is made only where it saves much."""
        return self.is_open_vswitch and len(self._given) > 2 * _FEW_METERS

    def count(self, meter_ids: Sequence[int]) -> Future[dict[int, Counters]]:
        short = {self.ids.short_meter(n) if self.ids else n: n for n in meter_ids}
        numbers = [n for n in short if n]
        many = len(numbers) > _FEW_METERS + len(self._given) // _FEW_METERS
        if numbers and (many or not self._may_ask_singly()):
            numbers = [ofproto.OFPM_ALL]
        bodies = (n.to_bytes(4) + bytes(4) for n in numbers)
        answers = [self.query(ofproto.OFPMP_METER, body) for body in bodies]
        counted: Future[dict[int, Counters]] = Future()

        def gather() -> None:
            found = meter_counters(p for a in answers if a.done and not a.error for p in a.result())
            counted.set({short[n]: counters for n, counters in found if n in short})

        if answers:
            answers[-1].then(gather)
        else:
            gather()
        return counted

    def count_flows(self, serial: int) -> Future[dict[Match, int]]:
        # Open vSwitch finds a whole cookie at once, and otherwise goes through all its flows.
        mask = WHOLE_COOKIE - (_ID_BITS if self.ids else 0)
        query = encode.flows_with(numbering.cookie(serial), mask, table=0)
        answer, counted = self.query(ofproto.OFPMP_FLOW, query), Future[dict[Match, int]]()

        def gather() -> None:
            listed = () if answer.error else decode.entries(answer.result())
            counted.set(dict(map(flow_packets, listed)))

        answer.then(gather)
        return counted

    async def count_all(self) -> dict[int, Counters]:
        counted = await read_meter_counters(self)
        if self.ids is None:
            return counted
        meters = ((self.ids.inward(Meter(self.name, n, 0, 0)), c) for n, c in counted.items())
        return {meter.id: counters for meter, counters in meters if isinstance(meter, Meter)}

    def as_given(self, rule: Rule) -> Rule | None:
        """A rule of the switch, with the ids and the rate that the core gave it."""
        given = self._given.get(rule.id) if isinstance(rule, Meter) else None
        if given and self._rounded.get(given) == rule[2:]:
            rule = Meter(self.name, int(rule[1]), *given)
        return self.ids.inward(rule) if self.ids else rule

    def look_up(self, frame: bytes) -> Future[None]:
        """Send a frame through the switch's tables. Done if it comes back as a packet-in."""
        self._looked_up[frame] = back = Future[None]()
        self.emit(frame, [ofproto.OFPP_TABLE])
        return back

    def emit(self, frame: bytes, ports: Sequence[int]) -> None:
        """Send a frame out of each of some ports."""
        if ports:
            self._wire.sendall(encode.packet_out(frame, ports))

    def configure(self, port: int, config: int, mask: int) -> None:
        """Change some bits of a port's configuration."""
        if state := self.ports.get(port):
            self._wire.sendall(encode.port_mod(port, state.mac, config, mask))

    def announce(self, ports: Iterable[int]) -> None:
        packets = []
        for port in ports:
            if port not in self._announcements:
                frame = self._beacons.frame(self.dpid, port)
                self._announcements[port] = encode.packet_out(frame, [port])
            packets.append(self._announcements[port])
        self._wire.sendall(b"".join(packets))

    def send_probes(self, probes: Sequence[Probe]) -> None:
        packets = []
        for probe in probes:
            queue = queue_number(probe.queue, self.features.queues) if self.features.queues else 0
            packets.append(encode.packet_out(frames.probe_frame(probe), [probe.port], queue))
        self._wire.sendall(b"".join(packets))

    async def probe(self, port: int, numbers: Sequence[int]) -> set[int]:
        alive = self._probes.get(port, (set(), set()))[1]  # a late answer counts for the next
        self._probes[port] = set(numbers), alive
        for number in numbers:
            self.emit(frames.arp_probe(PROBE_ADDRESS, side_mac(number, "west")), [port])
        await self.answers()
        await self.loop.sleep(_PROBE_S)
        self._probes[port] = set(numbers), set()
        return alive

    def take(self, kind: int, xid: int, message: bytes) -> bool:
        """Deal with a message from the switch. False if other applications should get it."""
        if self.closed.done:
            return True
        self.heard_at = self.loop.now
        if kind == ofproto.OFPT_PACKET_IN:
            return self._on_packet(*decode.packet_in(message)) or not self._shared
        if kind == ofproto.OFPT_PORT_STATUS:
            self._on_port_status(message)
            return False
        if kind == ofproto.OFPT_ERROR:
            return self._on_error(xid, *decode.error(message))
        if kind not in _REPLIES:
            return False
        if not xid:  # a barrier between the phases of some edits
            self.progress(xid)
            return True
        if xid not in self._exchanges:
            return not self._shared
        return self._on_reply(kind, xid, message)

    def _on_reply(self, kind: int, xid: int, message: bytes) -> bool:
        exchange = self._exchanges[xid]
        multipart = kind == ofproto.OFPT_MULTIPART_REPLY
        # A reply was checked as what it says it is, and will be parsed as what was asked for.
        if exchange.due != (kind, int.from_bytes(message[8:10]) if multipart else None):
            if self._shared:  # another application may have chosen the same xid
                return False
            raise Malformed("a reply of another type than its request")
        if kind != ofproto.OFPT_BARRIER_REPLY:
            exchange.got.append(message[16:])
        if multipart and message[11] & ofproto.OFPMPF_REPLY_MORE:
            self.progress(xid)
        else:
            del self._exchanges[xid]
            self.progress(xid, exchange.got)
        return True

    def _on_packet(self, port: int, frame: bytes) -> bool:
        """Says whether the frame comes of Sluice's own doing."""
        if token := frames.probe_token(frame):
            # Switches differ in the port that they give for a frame from the controller.
            number = port if 0 < port < ofproto.OFPP_MAX else ofproto.OFPP_CONTROLLER
            if self.on_probe((self.name, number), token):
                return True
        is_arp = int.from_bytes(frame[12:14]) == ARP
        if is_arp and port in self._probes and (side := side_of(frame[6:12].hex(":"))):
            asked, alive = self._probes[port]
            alive |= asked & {side[0]}
            return True
        if 0 < port < ofproto.OFPP_MAX or (port == LOCAL and LOCAL in self.ports):
            self.on_frame(self, port, frame)
        elif back := self._looked_up.pop(frame, None):
            back.set(None)
            return True
        return frames.is_own(frame)

    def _on_port_status(self, message: bytes) -> None:
        reason, number, mac, config, state = decode.port_status(message)
        if number in self.ports or _is_usable(number, config, state):
            self.ports[number] = _port_state(mac, config, state)
            if reason == ofproto.OFPPR_DELETE:
                del self.ports[number]
            self.on_port(self, number)

    def _on_error(self, xid: int, kind: int, code: int) -> bool:
        name = ofproto.ofp_error_code_to_str(kind, code)
        if (kind, code) == (ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_IS_SLAVE):
            log.warning("%s has taken another controller as its master", self.name)
            self.close("has another master")
        elif xid in self._exchanges:
            del self._exchanges[xid]
            self.progress(xid, [])
        elif sent := next((e for e in self._exchanges.values() if xid in e.edits), None):
            edit = sent.edits[xid]
            full = (kind, code) == (ofproto.OFPET_FLOW_MOD_FAILED, ofproto.OFPFMFC_TABLE_FULL)
            sent.got.append((edit, _explain(edit.rule, name, full)))
            if self.ids and (kind, code) in _EXISTS:
                self.ids.taken_by_another(edit.rule)
        elif xid and self._shared:
            return False
        else:
            log.warning("%s reports %s", self.name, name)
        return True


def _explain(rule: Rule, error: str, table_full: bool) -> Reason:
    if table_full:
        return Reason(
            "tcam",
            f"{rule.switch} refused a flow because its table is full ({error}); "
            f"`sluice flows {rule.switch}` shows what else it holds",
            Bottleneck("table", (rule.switch,)),
        )
    return Reason("switch", f"{rule.switch} refused a {type(rule).__name__.lower()}: {error}")


def _is_usable(number: int, config: int, state: int) -> bool:
    """Whether a port may lead somewhere. A switch's own does once it has been brought up."""
    return number < ofproto.OFPP_MAX or (number == LOCAL and _port_state("", config, state).up)


def _port_state(mac: str, config: int, state: int) -> PortState:
    return PortState(not (config & ofproto.OFPPC_PORT_DOWN or state & ofproto.OFPPS_LINK_DOWN), mac)
