"""Users give Mbit/s and milliseconds; bookings are whole kbit/s and microseconds."""


def to_kbps(mbps: float) -> int:
    """A rate in the ledger's unit."""
    return round(mbps * 1000)


def to_mbps(kbps: float) -> float:
    """A booked rate in the user's unit."""
    return kbps / 1000


def to_us(ms: float) -> int:
    """A delay as an integer, so that sums compare exactly with a bound."""
    return round(ms * 1000)


def to_ms(us: float) -> float:
    """A summed delay in the user's unit."""
    return us / 1000
