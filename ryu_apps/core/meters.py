"""Changes of a meter alone: loans, and the depth that a sender has earned.

They book nothing and are not stored, so they need no `Change`. A restart undoes them.
"""

from collections.abc import Iterable, Mapping, Sequence

from flowrules import numbering
from flowrules.compiler import meter_of
from flowrules.diff import Edit
from flowrules.rules import Meter, Rule
from netmodel.decision import Reason
from netmodel.fields import MAX_MBPS
from netmodel.units import to_kbps
from ryu_apps.core.buckets import Buckets
from ryu_apps.core.installer import Installer, Sent
from ryu_apps.core.loans import Limit, Loan, Loans
from ryu_apps.core.loop import first
from ryu_apps.core.records import Entry, Record
from ryu_apps.core.state import Pending
from ryu_apps.core.verify_loans import verify_loan
from ryu_apps.core.view import View

#: How long the raises of a round wait for its cuts.
_CUTS_S = 0.25


class Meters:
    """A loan counts from before its switch is told, until the switch has confirmed its end."""

    def __init__(self, view: View, installer: Installer, buckets: Buckets, loans: Loans) -> None:
        self._view, self._installer, self._buckets, self._loans = view, installer, buckets, loans
        #: The latest edit of each loan, while it is on its way.
        self._sent: dict[str, Sent] = {}

    def as_lent(self, record: Record, rules: Sequence[Rule]) -> Sequence[Rule]:
        """A request's rules, with its meter at the rate that it is allowed."""
        if not (record.demand.borrows and record.installed and rules):
            return rules
        meter = self._meter(record, self._loans.allowed_kbps(record))
        return [meter if rule.key == meter.key else rule for rule in rules]

    def _meter(self, record: Record, kbps: int) -> Meter:
        assert record.installed
        return meter_of(record.circuit, record.installed.route, self._view.network.wiring, kbps)

    def deepen(self, switch: str, meter_id: int) -> None:
        """Give a shallow meter more depth, if its sender has earned that."""
        owner = self._view.id_of(numbering.owner(Meter(switch, meter_id, 0, 0)))
        if not owner or owner in self._view.pending or not self._installer.channel(switch):
            return
        if meter := self._buckets.grown(switch, meter_id):
            self._installer.send([Edit("modify", meter)])

    # Lending

    async def lend(self, rates: Mapping[str, tuple[Record, int]]) -> None:
        """Set borrowers' meters. What one gives up is another's only once that is confirmed.

        A record that no longer stands, and a rate that breaks a rule, are passed over.
        """
        loans, view, paced = self._loans, self._view, self._installer.loop.paced
        cuts, raises = self._send_again(), []
        async for record, kbps in paced(rates.values()):
            if view.stands(record) and kbps < loans.allowed_kbps(record):
                cuts += self._set(record, kbps)
            else:
                raises.append((record, kbps))
        if loans.users:
            patience = self._installer.loop.sleep(_CUTS_S)
            for cut in cuts:
                await first(cut, patience)
        async for record, kbps in paced(raises):
            if view.stands(record) and self._may_raise(record, kbps):
                firm = view.draw_of(record).firm
                if not verify_loan(view, record, kbps, firm):
                    self._set(record, kbps, firm)

    def _may_raise(self, record: Record, kbps: int) -> bool:
        switch, serial = record.demand.source.switch, record.circuit.serial
        paced = serial and not self._buckets.may_refill(switch, numbering.meter_id(serial, False))
        up = self._view.network.switch_is_up(switch)
        return up and not paced and kbps > self._loans.allowed_kbps(record)

    def _set(
        self, record: Record, kbps: int, firm: Mapping[Limit, float] | None = None
    ) -> list[Sent]:
        old = self._loans.by_request.get(record.id)
        if firm is None:
            firm = old.firm if old else {}
        at_most_kbps = max(kbps, old.at_most_kbps if old else 0)
        self._loans.put(record.id, Loan(kbps, at_most_kbps, record.floor_kbps, firm))
        meter = self._meter(record, max(kbps, record.floor_kbps))
        if self._installer.desired(meter) is None:  # it is simulated, or on its way out
            return self._send(record.id, None)
        return self._send(record.id, self._buckets.lent(meter, tops_up=not firm))

    def _send(self, request_id: str, meter: Rule | None) -> list[Sent]:
        sent = self._sent[request_id] = self._installer.send(
            [Edit("modify", meter)] if meter else []
        )

        def confirm() -> None:
            if self._sent.get(request_id) is sent:
                del self._sent[request_id]
                if not sent.failure and (loan := self._loans.by_request.get(request_id)):
                    self._loans.put(request_id, loan._replace(at_most_kbps=loan.kbps))

        sent.then(confirm)
        return [sent]

    def _send_again(self) -> list[Sent]:
        """Repeat each cut that a switch has not confirmed, once the switch is there."""
        view, cuts = self._view, []
        for request_id, loan in list(self._loans.by_request.items()):
            confirmed = loan.at_most_kbps == loan.kbps
            if confirmed or request_id in self._sent or request_id in view.pending:
                continue
            record = view.records[request_id]
            firm = view.draw_of(record).firm
            self._loans.put(request_id, loan._replace(firm=firm))
            if view.network.switch_is_up(record.demand.source.switch):
                cuts += self._repeat(record)
        return cuts

    def _repeat(self, record: Record) -> list[Sent]:
        if record.id in self._sent:
            return [self._sent[record.id]]
        return self._send(record.id, self._installer.desired(self._meter(record, 1)))

    # Beside changes

    def adopt(self, record: Record) -> None:
        """An earlier controller may have lent a stored borrower anything up to its peak."""
        if record.demand.borrows and record.installed:
            most_kbps = record.demand.peak_kbps or to_kbps(MAX_MBPS)
            firm = self._view.draw_of(record).firm
            self._loans.put(record.id, Loan(0, most_kbps, record.floor_kbps, firm))

    def make_way(self, parts: Sequence[Pending]) -> list[Sent]:
        """Take back the loans that a change, which has been booked, leaves no room for."""
        loans, cuts = self._loans, list[Sent]()
        if not loans.by_request:
            return cuts
        for part in parts:
            if part.old and part.new.installed and not self._may_keep(part):
                cuts += self._recall(part.old)
        limits = [limit for limit in self._limits_of(parts) if limit in loans.users]
        for limit, spare_kbps in self._view.spare_kbps(limits).items():
            if loans.lent_kbps(limit) > spare_kbps:
                for request_id in list(loans.users.get(limit, ())):
                    cuts += self._recall(self._metered_as(request_id))
        return cuts

    def _may_keep(self, part: Pending) -> bool:
        """Whether a loan suits a request's new record as well as its old one."""
        old, new, loan = part.old, part.new, self._loans.by_request.get(part.new.id)
        if not (loan and old and isinstance(new, Record) and new.demand.borrows):
            return loan is None
        same = new.demand.source == old.demand.source and new.demand.burst_ms == old.demand.burst_ms
        within = loan.kbps <= (new.demand.peak_kbps or loan.kbps)
        return same and within and self._view.draw_of(new).firm == loan.firm

    def _limits_of(self, parts: Sequence[Pending]) -> Iterable[Limit]:
        for new in (part.new for part in parts):
            if new.installed:
                yield from self._view.ledger.packed(new.installed)
                yield from new.installed.loads
                yield from filter(None, [new.tenant])

    def _metered_as(self, request_id: str) -> Record:
        """A borrower that keeps its loan through a change has no edit of its meter in that."""
        part = self._view.pending.get(request_id)
        if part and isinstance(part.new, Record) and part.new.installed and self._may_keep(part):
            return part.new
        return self._view.records[request_id]

    def _recall(self, record: Record) -> list[Sent]:
        loan = self._loans.by_request.get(record.id)
        if loan is None:
            return []
        return self._set(record, 0) if loan.kbps else self._repeat(record)

    def settle(self, entry: Entry) -> None:
        """A change has landed, and what is lent counts from the request's new rate."""
        if loan := self._loans.by_request.get(entry.id):
            self._loans.put(entry.id, None)
            if isinstance(entry, Record) and entry.installed:
                self._loans.put(entry.id, loan._replace(floor_kbps=entry.floor_kbps))


async def recalled(cuts: Iterable[Sent]) -> Reason | None:
    """Wait until loans are back, or say why one may not be."""
    for cut in cuts:
        await cut
        if cut.failure:
            why = f"its room is lent to a borrower, and {cut.failure.message}"
            return cut.failure.reworded(why, "switch")
    return None
