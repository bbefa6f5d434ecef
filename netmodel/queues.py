"""The classes of traffic on a link."""

from enum import IntEnum


class Queue(IntEnum):
    """In order of priority. The values are OpenFlow's queue ids."""

    STRICT = 4
    EXPRESS = 2
    RESERVED = 1
    BORROWING = 5
    ARP = 3
    BEST_EFFORT = 0
