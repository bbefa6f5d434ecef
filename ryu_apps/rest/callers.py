"""Makes a caller wait, or refuses it, for the sake of the others."""

from ryu_apps import framework
from ryu_apps.rest.guard import Caller
from ryu_apps.rest.rates import CallRates
from ryu_apps.rest.turns import Turns

#: A 429 is held back this long, or calling again at once would be a cheap way to fill the hub.
_REFUSAL_S = 0.1
#: No tenant has these names, since none has a slash.
_OPERATORS, _STRANGERS = "/operators", "/strangers"


class Callers:
    """Operators never wait. Those without a good token take turns together, like one tenant."""

    def __init__(self, loop: framework.HubLoop) -> None:
        self._loop, self._turns, self._rates = loop, Turns(loop), CallRates(loop.steady)

    def let_in(self, caller: Caller, method: str, counted: bool) -> None:
        """Return when a call may begin, or raise `HttpError` if it is over its tenant's rate.

        One that is not `counted` is never refused, and nobody gives way to it.
        """
        turns, tenant = self._turns, caller.tenant
        if caller.is_operator:
            # A dashboard or a scraper reads all day, and should not slow the tenants all day.
            if caller.role == "writer" and method not in ("GET", "HEAD"):
                turns.note_call(turns.account(_OPERATORS))
            self._loop.work_for(None)
            return
        account, too_many = turns.account(tenant.name if tenant else _STRANGERS), None
        if tenant and counted:
            too_many = self._rates.count(tenant)
            if too_many:
                account.refused_at = self._loop.steady()
            turns.note_call(account)
        self._loop.work_for(account)
        if too_many:
            framework.sleep(_REFUSAL_S)
            raise too_many
