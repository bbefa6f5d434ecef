"""The filter that sorts frames into the queues of a link."""

from functools import cache

from netmodel.queues import Queue

_DESTINATION, _SOURCE, _TYPE, _TAGGED_TYPE = 0, 6, 12, 16
_LABEL, _STRICT_LABEL, _BORROWING_LABEL, _EXPRESS_BIT = 0x0E00, 0x0E04, 0x0E05, 0x80
_VLAN, _LLDP, _ARP = 0x8100, 0x88CC, 0x0806

#: An offset in the frame, a mask for the 16 bits there, and the value that they must then have.
_Test = tuple[int, int, int]

_LOAD_16, _AND, _JUMP_IF_EQUAL, _RETURN = 0x28, 0x54, 0x15, 0x06


def minor(queue: Queue) -> int:
    """A queue's tc class is `1:minor`, where the kernel datapath's `set_queue` puts a frame."""
    return queue + 1


def _of_type(ether_type: int) -> list[list[_Test]]:
    tagged = [(_TYPE, 0xFFFF, _VLAN), (_TAGGED_TYPE, 0xFFFF, ether_type)]
    return [[(_TYPE, 0xFFFF, ether_type)], tagged]


def _by_label(mac: int) -> list[tuple[Queue, list[_Test]]]:
    return [
        (Queue.STRICT, [(mac, 0xFFFF, _STRICT_LABEL)]),
        (Queue.EXPRESS, [(mac, 0xFFFF, _LABEL), (mac + 4, _EXPRESS_BIT, _EXPRESS_BIT)]),
        (Queue.RESERVED, [(mac, 0xFFFF, _LABEL)]),
        (Queue.BORROWING, [(mac, 0xFFFF, _BORROWING_LABEL)]),
    ]


@cache
def classifier() -> str:
    """A classic BPF program, in tc's notation, that returns a frame's class.

    A u32 filter would count from the network header, and whether that lies before or after a VLAN
    tag depends on the kernel and the datapath. BPF counts from the start of the frame.
    """
    # A host chooses the source MAC, so that counts only where the destination is no label.
    rules = [
        *_by_label(_DESTINATION),
        *_by_label(_SOURCE),
        *((Queue.EXPRESS, tests) for tests in _of_type(_LLDP)),
        *((Queue.ARP, tests) for tests in _of_type(_ARP)),
        (Queue.BEST_EFFORT, []),
    ]
    program: list[str] = []
    for queue, tests in rules:
        rule = [f"{_RETURN} 0 0 {1 << 16 | minor(queue)}"]
        for offset, mask, value in tests:  # one that fails jumps over the rest of its rule
            jump = f"{_JUMP_IF_EQUAL} 0 {len(rule)} {value}"
            rule = [f"{_LOAD_16} 0 0 {offset}", f"{_AND} 0 0 {mask}", jump, *rule]
        program += rule
    return ",".join([str(len(program)), *program])
