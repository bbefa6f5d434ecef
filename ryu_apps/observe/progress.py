"""What a borrower is allowed, and how far a transfer has got, as a decision gives them."""

import math

from netmodel.api import RequestView
from netmodel.transfer import end_of
from netmodel.units import to_mbps
from ryu_apps.core.records import Record
from ryu_apps.core.view import View


def show_progress(shown: RequestView, view: View, record: Record) -> None:
    """Add those to a decision. One that is only a dry run's has sent and borrowed nothing."""
    standing = view.records.get(record.id)
    is_real = standing is not None and standing.created_at == record.created_at
    allowed_kbps = view.loans.allowed_kbps(record) if is_real else record.floor_kbps
    shown["allowed_mbps"] = to_mbps(allowed_kbps)
    if (transfer := record.demand.transfer) is None:
        return
    transfer = transfer._replace(sent_bytes=view.sent_bytes(record.id) if is_real else 0)
    shown["sent_megabytes"] = min(transfer.sent_bytes, transfer.size_bytes) / 1e6
    shown["finished"] = transfer.finished
    since = max(view.now, record.window.start)
    end = (
        end_of(record.placement.route.phases, since, transfer.bare_kbit)
        if record.placement
        else math.inf
    )
    if allowed_kbps > record.floor_kbps:
        end = min(end, since + transfer.bare_kbit / allowed_kbps)
    if not transfer.bare_kbit:
        end = transfer.since if transfer.finished else since
    shown["expected_end_at"] = round(end, 1) if end <= record.window.end else None
