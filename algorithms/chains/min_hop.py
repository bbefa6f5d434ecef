"""The baseline MH: small chains first, each through the server nearest to its source."""

from algorithms.batch import Plan, Problem
from algorithms.chains.walks import Walks, book, obstacle
from algorithms.routing.router import Candidate, Router, fewest_links
from algorithms.routing.search import BLOCKED, HOP
from algorithms.routing.trees import TREES
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand


def min_hop(problem: Problem) -> Plan:
    """Decide a slot in order of MHz, by hop count over whatever still has room."""
    ledger, settings = problem.ledger, problem.settings
    router = fewest_links(ledger, TREES[settings.tree])
    outcomes: dict[str, Outcome] = {}
    for demand in sorted(problem.demands, key=lambda demand: demand.mhz):
        found = obstacle(ledger, demand) or _nearest(router, demand, settings.simple_paths)
        if isinstance(found, Candidate):
            book(ledger, demand, found)
        outcomes[demand.id] = found if isinstance(found, Reason) else found.placement
    return Plan({demand.id: outcomes[demand.id] for demand in problem.demands})


def _nearest(router: Router, demand: Demand, simple: bool) -> Candidate | Reason:
    walks = Walks(router, demand, simple)
    fewest = min(map(walks.survey.reach, walks.servers))
    if fewest >= BLOCKED:
        return walks.best(walks.servers)
    nearest = [s for s in walks.servers if walks.survey.reach(s) < fewest + HOP / 2]
    found = walks.best(nearest)
    if isinstance(found, Candidate) or len(nearest) == len(walks.servers):
        return found
    # The other servers are searched only to tell the truth about the rejection.
    if isinstance(other := walks.best(walks.servers), Reason):
        return other
    return found.reworded(
        f"it fits through {other.placement.route.instances[0].server}, but min-hop tries only "
        f"the nearest server with room: {found.message}",
        "policy",
    )
