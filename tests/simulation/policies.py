"""Policies as users write them, with faults that a test turns on."""

from netmodel.decision import Reason
from sluice import Policy, Router


class Flaky(Policy):
    """Prefers empty resources, and raises while `raising` is above 0, counting it down."""

    raising = 0

    def router(self, ledger):
        if Flaky.raising > 0:
            Flaky.raising -= 1
            raise ZeroDivisionError("planted")
        return Router(ledger, ledger.used / ledger.capacity.clip(1), self.tree)


class Frugal(Policy):
    """Declines whatever is over 5 Mbit/s, and keeps what it is told in `heard`."""

    heard = None

    def router(self, ledger):
        return Router(ledger, ledger.used / ledger.capacity.clip(1), self.tree)

    def decline(self, router, demand, candidate):
        return "it is over 5 Mbit/s" if demand.kbps > 5000 else None

    def learn(self, ledger, demand, outcome):
        Frugal.heard.append((demand.kbps, getattr(outcome, "code", "admitted")))


class FrugalDecider(Frugal):
    """The same, in a policy that builds its answers itself."""

    def decline(self, router, demand, candidate):
        return None

    def decide(self, ledger, demand):
        if demand.kbps > 5000:
            return Reason("policy", "it is over 5 Mbit/s")
        return self.router(ledger).place(demand)
