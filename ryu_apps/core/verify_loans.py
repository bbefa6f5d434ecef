"""The rules that a loan must keep."""

from collections.abc import Mapping

from netmodel.decision import Reason
from ryu_apps.core.loans import Limit
from ryu_apps.core.records import Record
from ryu_apps.core.view import View


def verify_loan(
    view: View, record: Record, kbps: int, firm: Mapping[Limit, float]
) -> Reason | None:
    """Why a request's meter may not be raised to a rate, if so. `firm` is what it draws on."""
    if not (record.demand.borrows and record.installed):
        return Reason("conflict", "it is no active borrower")
    if kbps > (record.demand.peak_kbps or kbps):
        return Reason("conflict", "that is over its peak")
    loan = view.loans.by_request.get(record.id)
    more_kbps = kbps - max(record.floor_kbps, loan.at_most_kbps if loan else 0)
    for limit, spare_kbps in view.spare_kbps(firm if more_kbps > 0 else ()).items():
        if view.loans.lent_kbps(limit) + more_kbps * firm[limit] > spare_kbps + 0.5:
            return Reason("bandwidth", "it could crowd out a request that does not borrow")
    return None
