import random
from collections import Counter

import pytest

from algorithms.engine import Engine
from algorithms.settings import Settings
from flowrules.circuit import circuit_for
from flowrules.compiler import compile_rules
from flowrules.rules import Flow
from flowrules.trace import Tracer, sample
from netmodel.demand import resolve
from netmodel.network import Network
from netmodel.placement import Endpoint
from netmodel.request import Request
from tests.oracles.networks import random_network, wire

FUNCTIONS = [
    {"name": "firewall", "delay_ms": 0.5},
    {"name": "nat", "mhz": 70},
    {"name": "ids", "traffic_ratio": 0.5},
    {"name": "load_balancer", "config": {"backends": ["h1", "h2:80", ":81"]}},
]


def chains(seed):
    """Random chains through random servers, all booked on one ledger."""
    rng = random.Random(seed)
    plain = random_network(rng, 5, rng.choice(["full", "shared"]), (900, 900), (900, 900))
    servers = [{"name": f"m{i}", "switch": f"s{rng.randrange(5)}", "mhz": 10**5} for i in range(3)]
    network = Network.parse({**plain.model_dump(), "servers": servers, "functions": FUNCTIONS})
    wiring, engine = wire(network), Engine(network, Settings(policy="shortest"))
    wiring.servers = {server.name: 100 + i for i, server in enumerate(network.servers)}
    hosts = {host.name: Endpoint(host.name, host.switch) for host in network.hosts}
    ledger, booked = engine.ledger, []
    for serial in range(1, 25):
        source, *targets = rng.sample(list(hosts)[2:], rng.choice([2, 2, 4]))
        chain = rng.choices(["firewall", "nat", "ids"], k=rng.randint(1, 3))
        fields = {"source": source, "destinations": targets, "mbps": 4, "chain": chain}
        if len(targets) == 1:
            fields["reverse_mbps"] = rng.choice([0, 1])
            if rng.random() < 0.4:
                chain.insert(rng.randint(0, len(chain)), "load_balancer")
        request = Request.parse(fields | {"match": {"protocol": "udp", "src_port": serial}})
        demand = resolve(str(serial), request, hosts.__getitem__, network.catalogue)
        instances = tuple(ledger.new_instance(f, rng.choice(network.servers)) for f in demand.chain)
        placement = engine.policy.router(ledger).route(demand, instances).placement
        assert ledger.reserve(demand.id, placement) is None
        booked.append((demand, circuit_for(serial, request, demand, wiring), placement))
    return ledger, wiring, booked


@pytest.mark.parametrize("seed", range(6))
def test_packets_pass_each_function_in_order_and_come_back_in_reverse(seed):
    _, wiring, booked = chains(seed)
    rules = [r for _, circuit, placed in booked for r in compile_rules(circuit, placed, wiring)]
    assert len({rule.key for rule in rules}) == len(rules)
    for demand, circuit, placement in booked:
        own = compile_rules(circuit, placement, wiring)
        assert Counter(r.switch for r in own if isinstance(r, Flow)) == placement.entries

        instances = placement.route.instances
        backends = [wiring.hosts[backend.name].ip for backend in demand.backends]
        models = {i: backends if i.function == "load_balancer" else () for i in instances}
        tracer = Tracer(lambda s: [r for r in rules if r.switch == s], wiring, instances=models)
        source = wiring.hosts[demand.source.name]
        walk = tracer.walk(source.switch, sample(circuit.traffic, source.port))
        assert tuple(dict.fromkeys(walk.visits)) == instances
        assert demand.backends or len(walk.visits) == len(instances)
        assert sorted(d.host for d in walk.deliveries) == sorted(r.name for r in demand.receivers)
        if circuit.multicast:
            assert {d.packet["ipv4_dst"] for d in walk.deliveries} == {circuit.traffic.destination}

        for receiver, reply in zip(demand.receivers, circuit.replies, strict=False):
            host = wiring.hosts[receiver.name]
            back = tracer.walk(host.switch, sample(reply, host.port))
            assert tuple(back.visits) == instances[::-1]
            assert [d.host for d in back.deliveries] == [demand.source.name]
            assert reply.destination.startswith("10.254.") == any(
                f.name == "nat" for f in demand.chain
            )


@pytest.mark.parametrize("seed", range(3))
def test_a_chain_is_charged_its_rates_delays_and_mhz_and_gives_them_back(seed):
    ledger, _, booked = chains(seed)
    mhz = Counter()
    for demand, _, placement in booked:
        route = placement.route
        for function, instance in zip(demand.chain, route.instances, strict=True):
            mhz[instance.server] += function.mhz
        for leg in route.legs:
            halvings = sum(f.name == "ids" for f in demand.chain[: leg.stage])
            assert leg.kbps == (1000 if leg.reverse else 4000 >> halvings)
        if len(demand.receivers) == 1:
            on_links = sum(ledger.graph.delay_us[arc] for arc in placement.links)
            firewalls = sum(f.name == "firewall" for f in demand.chain)
            assert route.delay_us == on_links + 500 * firewalls
    assert {server: ledger.usage("server", server)[0] for server in mhz} == mhz
    for demand, _, _ in booked:
        ledger.release(demand.id)
    assert not ledger.used.any()
    assert not ledger.instances
