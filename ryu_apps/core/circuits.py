"""The packets and the serials that requests have set aside."""

import copy
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from flowrules import numbering
from flowrules.circuit import Circuit
from flowrules.claims import Claims
from flowrules.traffic import Traffic
from netmodel.window import Window

_ALLOTTED_GROUPS = "239.192."


class _Held(NamedTuple):
    circuit: Circuit
    window: Window
    tenant: str | None


class Circuits:
    """A serial up to `MAX_SERIAL` is a label, of which there are few. The wide ones have none."""

    def __init__(self, place_of: Callable[[str], Hashable]) -> None:
        self._place_of = place_of
        self._held: dict[str, _Held] = {}
        self._claims = Claims(place_of)
        self._ids: dict[int, str] = {}
        self._destinations: Counter[str] = Counter()
        #: The requests whose chains rewrite their packets, by the source that receivers then see.
        self._rewriting: dict[str, frozenset[str]] = {}
        #: How many labels each tenant keeps from the others, and how many all requests do.
        self._labels: Counter[str | None] = Counter()
        self._all_labels = 0
        self.last_serial = self._last_wide = 0
        #: A copy looks the claims that it began with up here, unless it has `_replaced` them.
        self._original: Circuits | None = None
        self._replaced: set[str] = set()

    def copy(self) -> "Circuits":
        """One that can change without changing this one."""
        twin = copy.copy(self)
        twin._held, twin._ids, twin._labels = dict(self._held), dict(self._ids), self._labels.copy()
        twin._destinations = self._destinations.copy()
        twin._rewriting = dict(self._rewriting)
        twin._claims, twin._original, twin._replaced = Claims(self._place_of), self, set()
        return twin

    def id_of(self, serial: int | None) -> str | None:
        """The request with a serial."""
        return self._ids.get(serial or numbering.SYSTEM)

    def appears_from(self, address: str) -> bool:
        """Whether some chain rewrites packets, which then come from an address."""
        return address in self._rewriting

    def may_carry(self, packet: Traffic, window: Window) -> set[str]:
        """The requests that a packet may belong to, as it is sent or as it arrives."""
        return {*self._claims.anywhere(packet, window), *self._rewriting.get(packet.source, ())}

    def holders(self, wanted: Traffic, window: Window) -> Iterator[tuple[str, Traffic]]:
        """Each claim that overlaps some packets within a window, with its request."""
        yield from self._claims.holders(wanted, window)
        if self._original:
            inherited = self._original.holders(wanted, window)
            yield from (held for held in inherited if held[0] not in self._replaced)

    def has_its_share(self, tenant: str | None) -> bool:
        """Whether a tenant has as many labels as are left. So it can never take the last ones."""
        left = numbering.MAX_SERIAL - self._all_labels
        return tenant is not None and self._labels[tenant] >= left

    def free_label(self, most: int) -> int | None:
        """A serial with a label, unless `most` are taken.

        They are used in turn, so that a stray packet meets no new owner.
        """
        for _ in range(numbering.MAX_SERIAL if self._all_labels < most else 0):
            serial = self.last_serial % numbering.MAX_SERIAL + 1
            group = numbering.multicast_address(serial)
            if serial not in self._ids and group not in self._destinations:
                return serial
            self.last_serial = serial
        return None

    def free_wide(self) -> int | None:
        """A serial without a label."""
        wide = numbering.WIDE_SERIALS
        for _ in wide:
            serial = self._last_wide + 1 if self._last_wide + 1 in wide else wide.start
            if serial not in self._ids:
                return serial
            self._last_wide = serial
        return None

    def claim(self, request_id: str, circuit: Circuit, window: Window, tenant: str | None) -> None:
        """Set a circuit's serial and packets aside for a request, in place of what it had."""
        held, serial = _Held(circuit, window, tenant), circuit.serial
        if self._held.get(request_id) == held:
            return
        if serial in numbering.WIDE_SERIALS and serial not in self._ids:
            self._last_wide = serial
        elif serial and serial not in self._ids:
            self.last_serial = serial
        self.let_go(request_id)
        self._held[request_id] = held
        if serial:
            self._ids[serial] = request_id
        self._count(held, 1)
        for address in {traffic.source for traffic in circuit.rewritten}:
            self._rewriting[address] = self._rewriting.get(address, frozenset()) | {request_id}
        self._claims.add(request_id, circuit.claims, window)

    def let_go(self, request_id: str) -> None:
        """Free what a request has set aside."""
        held = self._held.pop(request_id, None)
        if self._original and request_id not in self._replaced:
            self._replaced.add(request_id)
        elif held:
            self._claims.remove(request_id, held.circuit.claims, held.window)
        if held:
            self._ids.pop(held.circuit.serial, None)
            self._count(held, -1)
            for address in {traffic.source for traffic in held.circuit.rewritten}:
                if others := self._rewriting.pop(address) - {request_id}:
                    self._rewriting[address] = others

    def _count(self, held: _Held, step: int) -> None:
        serial, destination = held.circuit.serial, held.circuit.traffic.destination
        labels = int(0 < serial <= numbering.MAX_SERIAL)
        if destination.startswith(_ALLOTTED_GROUPS):
            # Naming another serial's group keeps that serial from being used.
            labels += destination != numbering.multicast_address(serial)
            _add(self._destinations, destination, step)
        self._labels[held.tenant] += labels * step
        self._all_labels += labels * step


def _add(counts: Counter[str], key: str, step: int) -> None:
    counts[key] += step
    if not counts[key]:
        del counts[key]
