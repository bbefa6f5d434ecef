"""A real wire and channel, fed with what a faulty switch might send."""

import random
import struct
import sys
from contextlib import contextmanager
from unittest.mock import Mock

import pytest

from flowrules import numbering
from flowrules.rules import Group, Meter
from ryu_apps.core.loop import Loop
from ryu_apps.framework import parser
from ryu_apps.openflow import channel, checks, decode, listed, tables, wire
from ryu_apps.openflow.ids import Ids
from tests import switch_messages as m

#: Many times the lines of Python that any of these messages takes.
MOST_LINES = 100_000


class Spinning(BaseException):
    """Not an `Exception`, which the code under test might swallow."""


@contextmanager
def bounded():
    """Ends a loop that would run, and allocate, for ever."""
    lines = 0

    def count(*_):
        nonlocal lines
        lines += 1
        if lines > MOST_LINES:
            raise Spinning
        return count

    before = sys.gettrace()
    sys.settrace(count)
    try:
        yield
    finally:
        sys.settrace(before)


class Watch:
    def __init__(self, _, call, write=False):
        self.call, self.on = call, False

    def set(self, on):
        self.on = on


class Socket:
    arrived = b""

    def recv(self, _):
        return self.arrived

    def send(self, data):
        return len(data)

    def getpeername(self):
        return "127.0.0.1", 1

    def fileno(self, *_):
        return 0

    setblocking = setsockopt = fileno


DATAPATH = Mock(address=("127.0.0.1", 1), ports={})


class Connection:
    def __init__(self, shaken=True):
        self.socket, self.loop = Socket(), Loop(lambda: 0.0, lambda: None)
        self.wire = wire.Wire(self.socket, lambda _: "s1", lambda _: None)
        if shaken:
            DATAPATH.socket = self.wire
            self.channel = channel.OpenFlowChannel(self.loop, "s1", DATAPATH, None)
            self.loop.turn()

    @property
    def dropped(self):
        return not self.wire._reading.on

    def hear(self, data):
        self.socket.arrived = data
        with bounded():
            self.wire._reading.call()

    def handed_on(self):
        """End the connection, and have the framework parse all that waits for it."""
        self.wire.close()
        with bounded():
            messages = list(iter(lambda: self.wire.recv(8), b""))
            for data in messages:
                assert parser.msg_parser(DATAPATH, data[0], data[1], len(data), 1, data)
        return messages


@pytest.fixture(autouse=True)
def _beside_another_application(monkeypatch):
    monkeypatch.setattr(wire, "Watch", Watch)
    monkeypatch.setattr(channel, "has_guests", lambda: True)


def flows(*args, **terms):
    return m.multipart(m.FLOWS, m.flow(*args, **terms))


def groups(*args, **terms):
    return m.multipart(m.GROUPS, m.group(*args, **terms))


def tables_with(*args, **terms):
    return m.multipart(m.TABLES, m.table(*args, **terms))


def nicira_packet_in(properties):
    return m.message(m.EXPERIMENTER, struct.pack("!II", m.NICIRA, 30) + properties)


def bundle(properties):
    return m.message(m.EXPERIMENTER, b"ONF\0" + struct.pack("!I8x", 2300) + properties)


GOTO, METER = m.item(1, b"\1\0\0\0"), m.item(6, (900).to_bytes(4))
SOUND = [
    flows(
        METER + m.apply(m.ACTIONS) + m.item(2, bytes(20)) + m.item(3, bytes(4) + m.OUTPUT) + GOTO
    ),
    groups(m.bucket(m.ACTIONS) + m.bucket()),
    m.multipart(m.METERS, m.meter(2 * m.BAND) + m.meter()),
    m.multipart(m.METER_STATS, 2 * m.meter_stats()),
    m.multipart(m.GROUP_STATS, 2 * m.group_stats()),
    tables_with(
        m.padded(m.item(0, 2 * m.item(4))) + m.item(6, m.item(0)) + m.item(8, b"\x80\0\0\4")
    ),
    m.multipart(m.PORTS, 2 * m.PORT),
    m.multipart(m.QUEUE_STATS, bytes(40)),
    m.multipart(m.GROUP_FEATURES, bytes(40)),
    m.multipart(m.METER_FEATURES, bytes(16)),
    m.queues(m.item(1, bytes(12)) + m.item(0xFFFF, bytes(20))),
    m.packet_in(),
    m.message(m.FLOW_REMOVED, bytes(40) + m.IN_PORT),
    m.message(m.PORT_STATUS, bytes(8) + m.PORT),
    m.message(m.ERROR, struct.pack("!HH", 1, 1) + bytes(12)),
    m.message(m.ECHO, b"ping"),
    m.message(m.FEATURES, m.FEATURES_BODY),
    m.message(m.ROLE, bytes(16)),
    m.message(m.BARRIER),
    nicira_packet_in(m.padded(m.item(0, b"frame"))),
    bundle(m.item(0xFFFF, bytes(12))),
]
PADDED_HELLO = m.message(
    m.HELLO, m.padded(m.item(9, b"?")) + m.padded(m.item(1, b"\0\0\0\x10" * 2))
)

#: By what the log must name: the message, given the length to state for that part.
SPOILERS = {
    "a flow": lambda n: flows(length=n),
    "a match": lambda n: flows(matching=m.match(length=n)),
    "a match of": lambda n: m.packet_in(m.match(length=n)),
    "a match of length": lambda n: m.message(m.FLOW_REMOVED, bytes(40) + m.match(length=n)),
    "a match field": lambda n: flows(matching=m.match(m.field(0, bytes(4), n))),
    "a match field of": lambda n: flows(m.apply(m.item(25, m.field(3, b"", n and 200)))),
    "an instruction": lambda n: flows(m.item(4, bytes(4), n)),
    "an action": lambda n: flows(m.apply(m.item(0xFFFF, bytes(4), n))),
    "an action of": lambda n: groups(m.bucket(m.item(25, bytes(12), n))),
    "an action of length": lambda n: flows(m.apply(m.conntrack(m.item(0xFFFF, bytes(4), n)))),
    "an action's property": lambda n: flows(m.apply(m.controller(m.item(3, bytes(4), n)))),
    "a group": lambda n: groups(m.bucket(), length=n),
    "a bucket": lambda n: groups(m.bucket(length=n)),
    "a group's counters": lambda n: m.multipart(m.GROUP_STATS, m.group_stats(length=n)),
    "a meter": lambda n: m.multipart(m.METERS, m.meter(length=n)),
    "a meter band": lambda n: m.multipart(m.METERS, m.meter(m.item(1, bytes(12), n))),
    "a meter's counters": lambda n: m.multipart(m.METER_STATS, m.meter_stats(length=n)),
    "a table": lambda n: tables_with(b"", length=n),
    "a table's property": lambda n: tables_with(m.item(0, bytes(4), n)),
    "a table's instruction": lambda n: tables_with(m.item(0, m.item(4, length=n))),
    "a queue": lambda n: m.queues(b"", length=n),
    "a queue's property": lambda n: m.queues(m.item(1, bytes(12), n)),
    "a hello element": lambda n: m.message(m.HELLO, m.item(1, bytes(4), n)),
    "a message's property": lambda n: nicira_packet_in(m.item(0, bytes(4), n)),
    "a message's property of": lambda n: bundle(m.item(0, bytes(4), n)),
}
MALFORMED = [
    *((what, spoil(length)) for what, spoil in SPOILERS.items() for length in (0, 3, 200)),
    *(("a message of length", m.message(m.BARRIER, length=n)) for n in (0, 7)),
    ("a message of version 5", m.message(m.BARRIER, version=5)),
    ("an error", m.message(m.ERROR, bytes(2))),
    ("a packet-in", m.message(m.PACKET_IN, bytes(16))),
    ("a port status", m.message(m.PORT_STATUS, bytes(40))),
    ("a features reply", m.message(m.FEATURES, bytes(8))),
    ("a role reply", m.message(m.ROLE)),
    ("a multipart reply", m.message(m.MULTIPART, bytes(2))),
    ("a port", m.multipart(m.PORTS, m.PORT[:-1])),
    ("a queue's counters", m.multipart(m.QUEUE_STATS, bytes(44))),
    ("a list of group features", m.multipart(m.GROUP_FEATURES, bytes(8))),
    ("a band's counters", m.multipart(m.METER_STATS, m.meter_stats(48))),
    ("a bucket's counters", m.multipart(m.GROUP_STATS, m.group_stats(48))),
    # The framework would step into the middle of these, and take that for the next one.
    ("an action", groups(m.bucket(m.item(0, bytes(12) + m.item(0xFFFF, bytes(4), 0))))),
    ("an instruction", flows(m.item(1, bytes(4) + m.item(4, bytes(4), 0)))),
]


@pytest.mark.parametrize("shaken", [False, True])
@pytest.mark.parametrize(("what", "data"), MALFORMED, ids=[what for what, _ in MALFORMED])
def test_a_malformed_message_drops_the_switch_with_one_line(caplog, what, data, shaken):
    connection = Connection(shaken)
    connection.hear(data + m.message(m.ECHO))
    assert connection.dropped
    assert connection.handed_on() == []
    (record,) = caplog.records
    assert record.message.startswith(f"dropped s1, which sent {what}")
    assert not record.exc_info


def test_sound_messages_reach_other_applications(caplog):
    connection = Connection()
    for data in SOUND:
        connection.hear(data)
    assert not connection.dropped
    assert connection.handed_on() == SOUND
    assert not caplog.records


@pytest.mark.parametrize(
    "data",
    [
        m.queues(m.item(77, bytes(4))),
        m.message(m.FLOW_MOD, bytes(40) + m.IN_PORT + m.item(77, bytes(4))),
        m.message(200),
        m.multipart(77, bytes(8)),
        flows(m.item(77, bytes(4))),
        flows(m.apply(m.controller(m.item(77, bytes(4) + m.item(3, bytes(4), 0))))),
        flows(m.apply(m.conntrack(m.conntrack(b"")))),
        m.packet_in(m.match(m.field(0, b"\1"))),
        PADDED_HELLO,
    ],
    ids=range(9),
)
def test_what_only_the_framework_cannot_read_is_kept_from_it(caplog, data):
    connection = Connection()
    connection.hear(2 * data + m.message(m.ECHO))
    assert not connection.dropped
    assert connection.handed_on() == [m.message(m.ECHO)]
    assert len(caplog.records) == 1


@pytest.mark.parametrize("hello", [PADDED_HELLO, m.message(m.HELLO, version=9)], ids=range(2))
def test_the_framework_gets_a_plain_hello(hello):
    connection = Connection(shaken=False)
    connection.hear(hello)
    assert connection.handed_on() == [m.message(m.HELLO)]


@pytest.mark.parametrize(
    "data",
    [m.message(m.FEATURES, m.FEATURES_BODY), m.message(m.HELLO) + m.multipart(m.PORTS, b"")],
    ids=["features", "ports"],
)
def test_a_handshake_out_of_order_is_dropped(caplog, data):
    connection = Connection(shaken=False)
    connection.hear(data)
    assert connection.dropped
    assert " before its " in caplog.text


@pytest.mark.parametrize("guests", [False, True])
def test_a_reply_of_another_type_is_not_parsed_as_the_answer(monkeypatch, guests):
    monkeypatch.setattr(channel, "has_guests", lambda: guests)
    spoilt = m.group(m.bucket(length=0))
    for reply in m.multipart(4, spoilt), m.message(m.ROLE, bytes(8) + spoilt), m.message(m.BARRIER):
        connection = Connection()
        answer = connection.channel.query(m.GROUPS)
        connection.hear(reply)
        assert not answer.done
        assert connection.dropped != guests


@pytest.mark.parametrize("xids", [[1] * 41, range(1, 42)], ids=["one", "many"])
def test_replies_that_never_end_are_bounded(monkeypatch, caplog, xids):
    monkeypatch.setattr(checks, "MOST_UNFINISHED_BYTES", 40 * 256)
    connection = Connection()
    for _ in range(100):  # those that end do not add up
        connection.hear(m.multipart(m.GROUPS, b"", more=True) + m.multipart(m.GROUPS, b""))
    connection.channel.query(m.GROUPS)
    for xid in xids:
        assert not connection.dropped
        connection.hear(m.multipart(m.GROUPS, b"", more=True, xid=xid))
    assert connection.dropped
    assert "does not end" in caplog.text


def test_the_ports_of_a_handshake_are_bounded(monkeypatch):
    monkeypatch.setattr(checks, "MOST_HANDSHAKE_BYTES", 1000)
    connection = Connection(shaken=False)
    connection.hear(m.message(m.HELLO) + m.message(m.FEATURES, m.FEATURES_BODY))
    connection.hear(3 * m.multipart(m.PORTS, m.PORT, more=True))
    assert not connection.dropped
    connection.hear(m.multipart(m.PORTS, m.PORT, more=True))
    assert connection.dropped


def test_an_unknown_part_does_not_hide_the_rest_of_a_rule():
    actions = m.item(77, bytes(4)) + m.item(0xFFFF, m.NICIRA.to_bytes(4))
    actions += m.item(22, (800).to_bytes(4))
    raw = m.flow(m.item(78, bytes(4)) + METER + m.apply(actions), m.match(m.field(0, b"\1")))
    flow = listed.parse_flow("s1", raw)
    assert flow.match == (("other", "8000000101"),)
    assert flow.actions == (
        ("other", "instruction 78"),
        ("other", "action 77"),
        ("other", "action 65535"),
        ("group", 800),
    )
    assert not tables.is_ours(flow._replace(cookie=numbering.cookie(1)))
    odd = listed.parse_group("s1", m.group(m.bucket(), numbering.group_id(1, 0, 0), kind=200))
    assert not tables.is_ours(odd)
    used = [Meter("s1", 900, 1, 1), Group("s1", 800, "all", ())]
    assert Ids(1000, 1000).learn([flow, odd, *used]) == []


READERS = {
    m.FLOWS: lambda parts: [listed.parse_flow("s1", raw) for raw in decode.entries(parts)],
    m.GROUPS: lambda parts: [listed.parse_group("s1", raw) for raw in decode.entries(parts)],
    m.METERS: lambda parts: [listed.parse_meter("s1", raw) for raw in decode.entries(parts)],
    m.METER_STATS: lambda parts: list(tables.meter_counters(parts)),
    m.TABLES: decode.table_size,
    m.GROUP_FEATURES: decode.most_groups,
    m.METER_FEATURES: decode.most_meters,
}


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(0, len(data) - 1, 2)
        if rng.random() < 0.1:
            del data[max(at, 8) :]
        else:
            old = int.from_bytes(data[at : at + 2])
            new = rng.choice([0, 0, 1, 3, 4, 8, 25, -1, old - 8, old + 8, rng.getrandbits(16)])
            data[at : at + 2] = (new % 2**16).to_bytes(2)
    data[2:4] = len(data).to_bytes(2)
    return bytes(data)


@pytest.mark.parametrize("seed", range(3))
def test_a_mutated_message_is_parsed_or_dropped(caplog, seed):
    rng, dropped, rounds = random.Random(seed), 0, 1000
    for _ in range(rounds):
        sound = rng.choice([*SOUND, *SOUND[:2] * 5, PADDED_HELLO])
        connection, answer = Connection(shaken=sound is not PADDED_HELLO), None
        if sound[1] == m.MULTIPART and sound[9] in READERS and rng.random() < 0.5:
            answer = connection.channel.query(sound[9])
        caplog.clear()
        connection.hear(mutated(rng, sound))
        assert [r.message.startswith("dropped") for r in caplog.records].count(True) == (
            connection.dropped
        )
        assert not any(record.exc_info for record in caplog.records)
        dropped += connection.dropped
        if answer and answer.done:
            with bounded():
                READERS[sound[9]](answer.result())
        connection.handed_on()
    assert 0.2 < dropped / rounds < 0.8
