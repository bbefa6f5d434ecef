"""The offline optimum of unicast and multicast, as an integer program over arcs."""

from collections import defaultdict

from algorithms.ledger import Ledger
from algorithms.milp import Program


def offline_optimum(network, demands, settings, integer=True):
    ledger, program = Ledger(network), Program()
    arcs, booked = ledger.graph.arcs, defaultdict(list)
    for demand in demands:
        admit = program.variable(settings.value(demand), integer=integer)
        legs, uses = [(demand.source, demand.targets, demand.kbps)], []
        if demand.reverse_kbps:
            legs.append((demand.targets[0], [demand.source], demand.reverse_kbps))
        for origin, targets, kbps in legs:
            used = {arc: program.variable(integer=integer) for arc in arcs}
            uses += [(("table", origin.switch), admit, 1), (("uplink", origin.name), admit, kbps)]
            for arc, variable in used.items():
                uses += [(("link", *arc), variable, kbps), (("table", arc[1]), variable, 1)]
            for target in targets:
                uses.append((("downlink", target.name), admit, kbps))
                _connect(program, ledger.graph.names, used, admit, origin.switch, target.switch)
        for now in {other.slot for other in demands}:
            if demand.slot <= now and (not demand.slots or now < demand.slot + demand.slots):
                for resource, variable, amount in uses:
                    if resource in ledger.slots:
                        booked[now, ledger.slots[resource]].append((variable, amount))
    for (_, slot), terms in booked.items():
        program.row(terms, upper=ledger.capacity[slot])
    solution = program.maximize()
    assert solution.proven
    return solution.objective


def _connect(program, switches, used, admit, source, target):
    """One unit flows from source to target over used arcs, if the request is admitted."""
    balance = {switch: [] for switch in switches}
    balance[source].append((admit, 1))
    balance[target].append((admit, -1))
    for (tail, head), variable in used.items():
        flow = program.variable(integer=False)
        program.row({flow: 1, variable: -1}, upper=0)
        balance[tail].append((flow, -1))
        balance[head].append((flow, 1))
    for terms in balance.values():
        program.row(terms, 0, 0)
