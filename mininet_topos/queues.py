"""The queues of a link, and the filter that sorts frames into them."""

from enum import Enum
from functools import cache


class Queue(Enum):
    """In order of priority. The values are OpenFlow's queue ids."""

    EXPRESS = 2
    RESERVED = 1
    ARP = 3
    BEST_EFFORT = 0

    @property
    def minor(self) -> int:
        """Its tc class is `1:minor`, where the kernel datapath's `set_queue` puts a frame."""
        return self.value + 1


_DESTINATION, _SOURCE, _TYPE, _TAGGED_TYPE = 0, 6, 12, 16
_LABEL, _EXPRESS_BIT = 0x0E00, 0x80
_VLAN, _LLDP, _ARP = 0x8100, 0x88CC, 0x0806

#: An offset in the frame, a mask for the 16 bits there, and the value that they must then have.
_Test = tuple[int, int, int]

_LOAD_16, _AND, _JUMP_IF_EQUAL, _RETURN = 0x28, 0x54, 0x15, 0x06


def _of_type(ether_type: int) -> list[list[_Test]]:
    tagged = [(_TYPE, 0xFFFF, _VLAN), (_TAGGED_TYPE, 0xFFFF, ether_type)]
    return [[(_TYPE, 0xFFFF, ether_type)], tagged]


def _labelled(bits: int) -> list[list[_Test]]:
    return [[(mac, 0xFFFF, _LABEL), (mac + 4, bits, bits)] for mac in (_DESTINATION, _SOURCE)]


@cache
def classifier() -> str:
    """A classic BPF program, in tc's notation, that returns a frame's class.

    A u32 filter would count from the network header, and whether that lies before or after a VLAN
    tag depends on the kernel and the datapath. BPF counts from the start of the frame.
    """
    rules: dict[Queue, list[list[_Test]]] = {
        Queue.EXPRESS: _of_type(_LLDP) + _labelled(_EXPRESS_BIT),
        Queue.RESERVED: _labelled(0),
        Queue.ARP: _of_type(_ARP),
        Queue.BEST_EFFORT: [[]],
    }
    program: list[str] = []
    for queue, alternatives in rules.items():
        for tests in alternatives:
            rule = [f"{_RETURN} 0 0 {1 << 16 | queue.minor}"]
            for offset, mask, value in tests:  # one that fails jumps over the rest of its rule
                jump = f"{_JUMP_IF_EQUAL} 0 {len(rule)} {value}"
                rule = [f"{_LOAD_16} 0 0 {offset}", f"{_AND} 0 0 {mask}", jump, *rule]
            program += rule
    return ",".join([str(len(program)), *program])
