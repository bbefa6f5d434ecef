"""Finds the largest packet that one direction of a link passes."""

from netmodel.placement import Arc
from netmodel.queues import Queue
from ryu_apps.core.known_network import MOST_MEASURED_MTU
from ryu_apps.watch.probes import Prober, Shot

#: IPv4's least MTU, and the usual limit of jumbo frames.
_LEAST, _JUMBO = 68, 9216
#: A new MTU must show in so many volleys, since a link may also lose frames at random.
_PROOFS = 5


class MtuSearch:
    """A frame counts as too large only if a smaller one, sent right behind it, gets through."""

    def __init__(self, prober: Prober, arc: Arc, wanted: int) -> None:
        self._prober, self._arc = prober, arc
        self._wanted = min(wanted, MOST_MEASURED_MTU)
        self._most = max(self._wanted, _JUMBO)
        #: What was last found.
        self.mtu: int | None = None

    async def update(self, may_have_grown: bool) -> None:
        """Find the MTU again. If the link gives no clear answer, the last one stands."""
        if self.mtu and not may_have_grown and all(await self._arrivals(self.mtu)):
            return
        expected = self.mtu or self._wanted
        found = await self._search(expected)
        if found and (found == expected or await self._is_sharp(found)):
            self.mtu = found

    async def _search(self, expected: int) -> int | None:
        passes, fails = _LEAST - 1, self._most + 1
        guesses = expected, expected + 1, self._wanted, self._wanted + 1
        while fails - passes > 1:
            size = next((n for n in guesses if passes < n < fails), (passes + fails) // 2)
            *large, escort = await self._arrivals(size, size, 0)
            if any(large):
                passes = size
            elif escort:
                fails = size
            else:
                return None
        return passes if passes >= _LEAST else None

    async def _is_sharp(self, mtu: int) -> bool:
        """Whether frames of a size mostly pass, and those of one more byte never do."""
        if mtu == self._most:
            return True
        passed = 0
        for _ in range(_PROOFS):
            *larger, fits, _ = await self._arrivals(mtu + 1, mtu + 1, mtu, 0)
            if any(larger):
                return False
            passed += fits
        return passed > _PROOFS / 2

    async def _arrivals(self, *sizes: int) -> list[bool]:
        shots = [Shot(self._arc, Queue.BEST_EFFORT, size) for size in sizes]
        return [trip is not None for trip in await self._prober.send(shots, escorted=True)]
