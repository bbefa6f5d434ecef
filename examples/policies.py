"""A policy of one's own for each kind of request, other than unicast and multicast.

    PYTHONPATH=examples sluice simulate --network geant --chain 3 --load 2 \\
        --chain-policy policies:roomiest --param spare=0.1 --compare lp-rounding
"""

from sluice import (
    Migration,
    Placement,
    Plan,
    Problem,
    Reason,
    book_chain,
    book_migration,
    book_move,
    book_replicas,
    book_route,
)


def roomiest(problem: Problem, spare: float = 0.0) -> Plan:
    """--chain-policy: the server with the most MHz free, if it keeps a `spare` share of them."""
    ledger, outcomes = problem.ledger, {}
    for demand in problem.demands:
        outcomes[demand.id] = Reason("policy", "no server has enough MHz to spare")
        for server in sorted(ledger.open_servers(), key=lambda s: -ledger.free_mhz(s.name)):
            if ledger.free_mhz(server.name) - demand.mhz >= spare * server.mhz:
                outcomes[demand.id] = book_chain(problem, demand, server)
            if isinstance(outcomes[demand.id], Placement):
                break
    return Plan(outcomes)


def share_first(problem: Problem, crowded: float = 0.2) -> Plan:
    """--scaling-policy: move an instance off a `crowded` server, and then share what has room."""
    ledger, outcomes, migrations = problem.ledger, {}, []
    servers = sorted(ledger.open_servers(), key=lambda s: ledger.free_mhz(s.name))
    if not servers:
        return Plan({d.id: Reason("compute", "there is no server") for d in problem.demands})
    fullest, emptiest = servers[0], servers[-1]
    if ledger.free_mhz(fullest.name) < crowded * fullest.mhz:
        for instance in [i for i in ledger.instances if i.server == fullest.name][:1]:
            migrations.append(book_migration(problem, instance, emptiest))
    for demand in problem.demands:
        places = []
        for function, kbps in zip(demand.chain, demand.rates, strict=False):
            alike = [i for i in ledger.instances if i.shared and i.function == function.name]
            fits = [i for i in alike if not i.max_kbps or ledger.load(i) + kbps <= i.max_kbps]
            places.append(next((i for i in fits if i not in places), emptiest))
        outcomes[demand.id] = book_chain(problem, demand, places)
    return Plan(outcomes, migrations=tuple(m for m in migrations if isinstance(m, Migration)))


def safest(problem: Problem) -> Plan:
    """--replica-policy: the best payers first, each on the servers that fail least."""
    servers = sorted(problem.ledger.open_servers(), key=lambda s: s.failure_probability)
    demands = sorted(problem.demands, key=lambda demand: -demand.payment)
    return Plan({demand.id: book_replicas(problem, demand, servers) for demand in demands})


def largest_first(problem: Problem) -> Plan:
    """--joint-policy: route the largest requests while there is most room."""
    demands = sorted(problem.demands, key=lambda demand: -demand.kbps)
    return Plan({demand.id: book_route(problem, demand) for demand in demands})


def off_busy_links(problem: Problem, busy: float = 0.8) -> Plan:
    """--move-policy: while a link is over `busy`, move its users to emptier ones."""
    ledger, moves = problem.ledger, {}
    for demand in problem.demands:
        share = ledger.used / ledger.capacity.clip(1)
        links = ledger.booking(demand.id).links
        if any(share[ledger.slots["link", *link]] > busy for link in links):
            moves[demand.id] = book_move(problem, demand, weights=100**share)
    return Plan(moves)
