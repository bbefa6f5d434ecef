"""A policy for chains that picks among candidate placements by their features."""

from algorithms.batch import Plan, Problem
from algorithms.ledger import Ledger
from algorithms.own.chain_candidates import chain_candidates
from algorithms.routing.chooser import Agent, Menu, layout_of, menu_of, pick
from algorithms.routing.features import Layout
from algorithms.routing.router import Candidate
from algorithms.settings import Settings
from netmodel.decision import Reason
from netmodel.demand import Demand


class ChainChooser(Agent):
    """Override `choose`. It is a chain, scaling or replica policy, and takes chains one by one."""

    #: It has learned to decide only new requests, so repairs are left to the default policy.
    places_again = False

    def __call__(self, problem: Problem) -> Plan:
        ledger, outcomes = problem.ledger, {}
        layout = layout_of(self)._replace(chains=True)
        for demand in problem.demands:
            outcome = pick(self, chain_menu(layout, ledger, demand, problem.settings))
            if not isinstance(outcome, Reason):
                outcome = ledger.reserve(demand.id, outcome) or outcome
            outcomes[demand.id] = outcome
        return Plan(outcomes)


def chain_menu(layout: Layout, ledger: Ledger, demand: Demand, settings: Settings) -> Menu:
    """The candidates for a chain on a problem's ledger, and what an agent sees of them."""
    worth = settings.worth(demand)
    found = chain_candidates(ledger, demand, settings, layout.routes)
    if isinstance(found, Reason):
        return menu_of(layout, ledger, demand, worth, found)
    candidates = [Candidate(placement, ledger.packed(placement)) for placement in found]
    return menu_of(layout, ledger, demand, worth, candidates)
