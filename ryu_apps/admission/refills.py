"""Lets a client wait a little for a new meter, rather than be refused."""

from netmodel.decision import Reason
from ryu_apps.core.gate import Gate
from ryu_apps.core.proposal import TooSoon
from ryu_apps.core.records import Record

_LONGEST_S = 5.0


async def waited_out(gate: Gate, refusal: Reason, record: Record, since: float) -> bool:
    """Wait until a refusal is lifted, if time will do that soon after `since`."""
    wait_s = gate.view.refill_wait_s(record)
    if not isinstance(refusal, TooSoon) or gate.loop.now + wait_s > since + _LONGEST_S:
        return False
    await gate.loop.sleep(wait_s + 0.001)
    return True
