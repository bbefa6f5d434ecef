"""Checks a whole plan for chains against the network file, without the ledger or the router."""

from collections import Counter, defaultdict

from netmodel.decision import Reason


def check_plan(network, demands, outcomes, simple=False, one_server=True):
    """Assert that each placement serves its demand and that all fit an empty network together.

    `outcomes` maps ids to placements or reasons. Returns what is used of each resource.
    """
    assert set(outcomes) == {demand.id for demand in demands}
    used, through, users = Counter(), Counter(), Counter()
    for demand in demands:
        outcome = outcomes[demand.id]
        if isinstance(outcome, Reason):
            assert outcome.message
            continue
        route = outcome.route
        _check_route(network, demand, route, simple)
        assert not one_server or len({instance.server for instance in route.instances}) == 1
        used += _usage(network, route)
        for instance, function in zip(route.instances, demand.chain, strict=True):
            entering = Counter()
            for leg in route.legs:
                entering[leg.reverse] += leg.kbps if leg.targets == (instance,) else 0
            through[instance] += max(entering.values())
            assert not function.max_mbps or through[instance] <= round(function.max_mbps * 1000)
            users[instance] += 1
            if users[instance] == 1:
                used["server", instance.server] += function.mhz
    assert all(instance.shared or count == 1 for instance, count in users.items())
    limits = capacities(network)
    for resource, amount in used.items():
        assert amount <= limits[resource], f"{resource} holds {amount} of {limits[resource]}"
    return used


def check_migration(network, running, held, migration):
    """Assert that a migration takes every user along, and that both routes of each fit at once.

    `held` maps the ids of the `running` demands to placements. Returns those after the migration.
    """
    old, new = migration.old, migration.new
    assert new == old._replace(server=new.server, switch=new.switch) != old
    assert set(migration.placements) == {r for r, p in held.items() if old in p.route.instances}
    after = held | migration.placements
    used = check_plan(network, running, after, one_server=False)
    used["server", old.server] += old.mhz
    for request_id, placement in migration.placements.items():
        was, now = held[request_id].route, placement.route
        assert now.instances == tuple(new if i == old else i for i in was.instances)
        before, later = _usage(network, was), _usage(network, now)
        # One route carries at a time. Both are installed, and share the entries they begin at.
        for resource, amount in before.items():
            used[resource] += amount if resource[0] == "table" else max(0, amount - later[resource])
        for leg in was.legs:
            used["table", leg.origin.switch] -= leg.origin != old
    limits = capacities(network)
    assert all(amount <= limits[resource] for resource, amount in used.items())
    return after


def capacities(network):
    """Each resource's limit, under the names that `check_plan` returns."""
    limits = {("table", switch.name): switch.tcam for switch in network.switches}
    limits |= {("server", server.name): server.mhz for server in network.servers}
    wires = [("link", link.a, link.b, link.mbps) for link in network.links]
    wires += [("host", host.name, "", host.mbps) for host in network.hosts]
    for kind, a, b, mbps in wires:
        for ends in (a, b), (b, a):
            limits[_wire(network, kind, *ends)] = round(mbps * 1000) if mbps else float("inf")
    return limits


def _wire(network, kind, tail, head):
    return (kind, *(sorted((tail, head)) if network.duplex == "shared" else (tail, head)))


def _usage(network, route):
    used, hosts = Counter(), {host.name for host in network.hosts}
    for leg in route.legs:
        used["table", leg.origin.switch] += 1
        for tail, head in leg.links:
            used["table", head] += 1
            used[_wire(network, "link", tail, head)] += leg.kbps
        if leg.origin not in route.instances and leg.origin.name in hosts:
            used[_wire(network, "host", leg.origin.name, "")] += leg.kbps
        for target in leg.targets:
            if target not in route.instances and target.name in hosts:
                used[_wire(network, "host", "", target.name)] += leg.kbps
    return used


def _wanted(demand, instances):
    """(reverse, stage, origin, targets, kbps) for each leg that the demand calls for."""
    stops, rate, legs = [demand.source, *instances], demand.kbps, []
    for stage, function in enumerate(demand.chain):
        legs.append((False, stage, stops[stage], (stops[stage + 1],), max(1, round(rate))))
        rate *= function.traffic_ratio
    for ends in [(backend,) for backend in demand.backends] or [demand.targets]:
        legs.append((False, len(instances), stops[-1], ends, max(1, round(rate))))
    if demand.reverse_kbps:
        legs += [(True, s, ends[0], (start,), demand.reverse_kbps) for _, s, start, ends, _ in legs]
    return legs


def _check_route(network, demand, route, simple):
    homes = {server.name: server.switch for server in network.servers}
    assert [i.function for i in route.instances] == [f.name for f in demand.chain]
    assert all(homes[instance.server] == instance.switch for instance in route.instances)
    laid = [(leg.reverse, leg.stage, leg.origin, leg.targets, leg.kbps) for leg in route.legs]
    assert Counter(laid) == Counter(_wanted(demand, route.instances))

    delays = {frozenset((link.a, link.b)): round(link.delay_ms * 1000) for link in network.links}
    slowest, visited = defaultdict(int), defaultdict(set)
    for leg in route.legs:
        reached = {leg.origin.switch: 0}
        for tail, head in leg.links:
            assert tail in reached, f"{leg} is broken"
            assert head not in reached, f"{leg} has a loop"
            reached[head] = reached[tail] + delays[frozenset((tail, head))]
        key = leg.reverse, leg.stage
        slowest[key] = max(slowest[key], *(reached[target.switch] for target in leg.targets))
        visited[key] |= set(reached)
    processing = sum(round(function.delay_ms * 1000) for function in demand.chain)
    for reverse in {leg.reverse for leg in route.legs}:
        total = processing + sum(us for (back, _), us in slowest.items() if back == reverse)
        assert reverse or total == route.delay_us
        assert demand.max_delay_us is None or total <= demand.max_delay_us
        if simple:
            both = visited[reverse, 0] & visited[reverse, len(demand.chain)]
            assert both == {route.instances[0].switch}, f"{demand.id} crosses itself at {both}"
