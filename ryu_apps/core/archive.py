"""The requests that have ended lately."""

from collections import OrderedDict

from ryu_apps.core.records import Ended, Released
from ryu_apps.core.shelves import Shelves

#: How many ended requests each tenant has remembered, and the operators; and in how many bytes.
MOST_ENDED, MOST_ENDED_BYTES = 10_000, 20_000_000
#: The same for expiries that can be taken back, which are stored too.
MOST_EXPIRED, MOST_EXPIRED_BYTES = 200_000, 340_000_000
#: A tenant's expiries weigh so many times their size, which leaves it a tenth of that.
_TENANT_WEIGHT = 10


class Archive:
    """One tenant's requests never push out another's."""

    def __init__(self) -> None:
        self.ended: dict[str, Ended] = {}
        #: The requests that the time of day has ended, which may have been wrong; the oldest first.
        self.expired: OrderedDict[str, Released] = OrderedDict()
        self._ended = Shelves(MOST_ENDED, MOST_ENDED_BYTES)
        self._expired = Shelves(MOST_EXPIRED, MOST_EXPIRED_BYTES)

    def get(self, request_id: str) -> Ended | None:
        """What is remembered under an id."""
        return self.ended.get(request_id) or self.expired.get(request_id)

    def add(self, ended: Ended) -> list[Released]:
        """Remember a request. Returns the expiries that must become final, to make room for it."""
        self.ended.pop(ended.id, None)
        self.ended[ended.id] = ended
        for request_id in self._ended.add(ended.id, ended.tenant, ended.size):
            del self.ended[request_id]
        if not isinstance(ended, Released):
            return []
        self.make_final(ended.id)
        if not ended.expires_at:
            return []
        self.expired[ended.id] = ended
        fallen = self._expired.add(ended.id, ended.tenant, _weight(ended))
        return [self.expired.pop(request_id).released() for request_id in fallen]

    def inherit(self, ended: Released) -> None:
        """Take up a stored expiry. It is not listed among those that have ended lately."""
        self.expired[ended.id] = ended
        self._expired.inherit(ended.id, ended.tenant, _weight(ended))

    def make_final(self, request_id: str) -> Released | None:
        """Forget that an expiry could be taken back. Returns the request, if it was one."""
        self._expired.discard(request_id)
        ended = self.expired.pop(request_id, None)
        return ended.released() if ended else None

    def remove(self, request_id: str) -> None:
        """Forget an id, since it is in force again."""
        self.ended.pop(request_id, None)
        self._ended.discard(request_id)
        self.make_final(request_id)


def _weight(ended: Released) -> int:
    return ended.size * (_TENANT_WEIGHT if ended.tenant else 1)
