"""A link's own delay, told apart from the control channel's, from queues and from noise."""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from netmodel.placement import Arc
from ryu_apps.watch.probes import Prober, Shot, echo

#: One delay is clearly longer than another if it is longer by this share, and by this much more.
_SHARE, _MARGIN_US = 0.2, 1500
#: A probe and an echo do not take quite the same way through a switch.
_CONTROL_SHARE = 0.1


class Look(NamedTuple):
    """The seconds that a probe took each way, and an echo at each end, all sent at once."""

    there: float
    back: float
    near: float
    far: float


class Estimate(NamedTuple):
    """A one-way delay, and how far it may be out."""

    delay_us: int
    noise_us: int
    #: Half the difference between the two directions. A queue is seldom as long both ways.
    skew_us: int


async def look_at(prober: Prober, link: Arc) -> Look | None:
    """Time a link once. None if a probe is lost."""
    a, b = link
    trips = await prober.send([Shot((a, b)), Shot((b, a)), echo(a), echo(b)])
    times = [trip.took_s for trip in trips if trip]
    return Look(*times) if len(times) == len(trips) else None


def estimate(looks: Sequence[Look]) -> Estimate:
    """The two probes cross the link twice and each control channel both ways, as the echoes do.

    A wait only ever adds, so the least of each time is the truest.
    """
    columns = list(zip(*looks, strict=True))
    least = Look(*map(min, columns))
    control_s = (least.near + least.far) / 2
    delay_s = max(0, (least.there + least.back) / 2 - control_s)
    noise_s = sum(median(times) - min(times) for times in columns) / 2 + _CONTROL_SHARE * control_s
    skew_s = abs(least.there - least.back) / 2
    return Estimate(round(delay_s * 1e6), round(noise_s * 1e6), round(skew_s * 1e6))


def _is_longer(one_us: int, other_us: int, strictness: float = 1) -> bool:
    return one_us > other_us + strictness * (_SHARE * other_us + _MARGIN_US)


def believed(found: Estimate, stated_us: int, held_us: int | None) -> int | None:
    """The delay to believe in place of the stated one, if any. `held_us` is believed so far.

    It changes only for a clear difference, so that noise moves nothing.
    """
    if _is_longer(found.delay_us - found.noise_us, held_us or stated_us):
        return found.delay_us
    most_us = found.delay_us + found.noise_us
    if held_us is None or not _is_longer(most_us, stated_us, strictness=0.5):
        return None
    if _is_longer(held_us, most_us):
        return found.delay_us if _is_longer(found.delay_us, stated_us) else None
    return held_us
