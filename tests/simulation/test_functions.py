"""The fleet: complaints, definitions, slow starts and a balancer's backends."""

import pytest

from netmodel.errors import SluiceError
from netmodel.placement import Placement
from ryu_apps.core.protocols import Health
from ryu_apps.recovery.planner import Planner, Repair
from tests.simulation.scene import Scene

FUNCTIONS = {
    "firewall": {},
    "nat": {},
    "own": {"command": ["filter"]},
    "checked": {"command": ["filter"], "ready": ["loaded"]},
    "load_balancer": {"config": {"backends": ["h2", "10.0.0.3:81", ":82"]}},
}
BACKENDS = FUNCTIONS["load_balancer"]["config"]["backends"]
STAR = [(1, 2), (1, 3), (1, 4)]


def functions(**changes):
    return [{"name": name, **fields} for name, fields in (FUNCTIONS | changes).items()]


def scene(servers=(1,)):
    return Scene(STAR, servers=servers, functions=functions())


def start(net, function, **terms):
    """The instance of a new request, which the oracle does not watch."""
    (record,) = net.batch([net.request(terms.pop("name", function), chain=[function], **terms)])
    assert record.state == "active", record.reason
    return record.placement.route.instances[0]


def refusal(net, function):
    return net.batch([net.request("new", chain=[function])])[0].reason.message


def stale(net):
    return [f.subject[1] for f in net.core.topology.symptoms if f.code == "stale_agent"]


@pytest.mark.parametrize(
    ("sharing", "output"), [("dedicated", r"; its last output was: \x1b[2Joops"), ("shared", "")]
)
def test_a_complaint_outlasts_the_restart_and_quotes_no_shared_output(sharing, output):
    net = scene()
    instance, fleet, told = start(net, "own", sharing=sharing), net.core.fleet, []
    assert fleet.complaint(instance) is None
    fleet.listeners.append(
        lambda _: told.append((fleet.health(instance), fleet.complaint(instance)))
    )
    net.servers["m1"].kill(instance.number, "it exited with status 3", "\x1b[2Joops")
    net.clock.run(1)
    complaint = f"it exited with status 3{output}"
    assert (told[0], told[-1]) == ((Health.DEAD, complaint), (Health.RUNNING, complaint))


def test_an_instance_that_a_replica_took_over_from_can_still_be_found():
    net = scene(servers=(1, 2))
    primary = start(net, "own", replicas=2)
    net.servers[primary.server].kill(primary.number, "its `health` command failed")
    net.until(lambda: primary not in net.core.ledger.instances)
    assert net.core.fleet.find(primary.name) == (primary.server, primary.number)


def test_a_restart_replaces_only_the_instances_whose_definition_has_changed():
    net = scene()
    firewall, nat, server = start(net, "firewall"), start(net, "nat"), net.servers["m1"]
    before, connections = dict(server.details), server.instances[nat.number][1]
    cheaper = {"mhz": 100, "config": {"address": "10.254.0.0/16"}}
    net.restart(functions=functions(firewall={"config": {"deny_ports": [22]}}, nat=cheaper))
    net.clock.run(3)
    assert net.running() == {"m1": {firewall.number, nat.number}}
    assert server.details[firewall.number] != before[firewall.number]
    assert server.instances[nat.number][1] is connections
    assert stale(net) == []


def test_other_commands_run_only_once_the_agent_has_them_too():
    net = scene()
    instance, server = start(net, "own"), net.servers["m1"]
    fleet = net.restart(functions=functions(own={"command": ["stricter"]})).fleet
    net.clock.run(100)
    assert (net.running(), stale(net), fleet.health(instance)) == ({}, ["m1"], Health.DEAD)
    assert "the agent of m1 is stale" in fleet.complaint(instance)
    assert "the agent of m1 is stale" in refusal(net, "own")
    start(net, "checked")
    server.dead = True
    net.clock.run(1.5)
    server.load(net.network)
    server.heal()
    net.clock.run(2)
    assert (stale(net), fleet.health(instance), fleet.complaint(instance)) == (
        [],
        Health.RUNNING,
        None,
    )


def test_a_released_agent_runs_all_but_functions_with_checks():
    net = scene()
    net.servers["m1"].load(net.network, names_only=True)
    net.clock.run(2)
    kept = {start(net, name, destinations=["h4"]).number for name in ("own", "load_balancer")}
    assert "the agent of m1 is stale" in refusal(net, "checked")
    start(net, "firewall")
    net.restart(functions=functions(firewall={"health": ["true"]}))
    net.clock.run(5)
    assert (net.running(), stale(net)) == ({"m1": kept}, ["m1"])


def test_starts_that_wait_for_ready_hold_up_neither_a_restart_nor_their_own_release():
    net = scene()
    nat, server, waiting = start(net, "nat"), net.servers["m1"], {}
    slow = [start(net, "checked", name=f"slow{n}") for n in range(8)]
    usual_start, usual_stop = server.start, server.stop

    def never_ready(reply, number, order):
        if order.function != "checked":
            return usual_start(reply, number, order)
        waiting[number] = reply
        return None

    def stop(reply, number):
        if number in waiting:
            waiting.pop(number)(SluiceError("it was stopped"))
        usual_stop(reply, number)

    server.start, server.stop = never_ready, stop
    for instance in slow:
        server.kill(instance.number, "it crashed")
    net.until(lambda: len(waiting) == len(slow), 1)
    server.kill(nat.number, "it crashed")
    net.until(lambda: nat.number in server.instances, 1)
    release = net.process.spawn(net.process.admission.release("slow0"))
    net.until(lambda: release.done, 1)


class Balanced:
    """A balancer from h1 to h4, whose request recovery leaves as it is."""

    def __init__(self, monkeypatch):
        self.net = net = scene()
        self.instance = start(net, "load_balancer", destinations=["h4"])
        self.server = net.servers["m1"]
        monkeypatch.setattr(Planner, "plan", lambda *_: Repair())

    def serving(self, after_s=0.1):
        self.net.clock.run(after_s)
        assert self.instance.number in self.server.instances
        return self.server.details[self.instance.number]["backends"]

    def plug(self, host, up):
        self.net.set_cable(self.net.wiring.hosts[host][:2], up)


@pytest.fixture
def balanced(monkeypatch):
    return Balanced(monkeypatch)


@pytest.mark.parametrize(("host", "backend"), [("h2", "h2"), ("h3", "10.0.0.3:81"), ("h4", ":82")])
def test_a_backend_is_left_out_while_its_host_is_down(balanced, host, backend):
    assert balanced.serving() == BACKENDS
    balanced.plug(host, False)
    assert balanced.serving() == [other for other in BACKENDS if other != backend]
    balanced.plug(host, True)
    assert balanced.serving() == BACKENDS


def test_a_backend_is_left_out_while_no_booked_leg_leads_to_it(balanced):
    ledger = balanced.net.core.engine.ledger
    whole = ledger.placements["load_balancer"]
    legs = tuple(leg for leg in whole.route.legs if leg.targets[0].name != "h3")
    ledger.reserve("load_balancer", Placement((whole.route._replace(legs=legs),)), force=True)
    assert balanced.serving(1.2) == ["h2", ":82"]
    ledger.reserve("load_balancer", whole, force=True)
    assert balanced.serving(1.2) == BACKENDS


def test_a_backend_stays_out_when_the_instance_or_the_agent_restarts(balanced):
    balanced.plug("h2", False)
    assert balanced.serving() == BACKENDS[1:]
    balanced.server.serve = None  # it must have the right backends from its first packet
    balanced.server.kill(balanced.instance.number, "it crashed")
    assert balanced.serving(1) == BACKENDS[1:]
    balanced.server.load(balanced.net.network)
    assert balanced.serving(1) == BACKENDS[1:]


def test_what_changed_while_no_controller_ran_or_the_agent_refused_is_made_up_for(balanced):
    net = balanced.net
    net.crash()
    balanced.plug("h2", False)
    net.restart()
    assert balanced.serving(5) == BACKENDS[1:]
    balanced.server.refusing = True
    balanced.plug("h2", True)
    assert balanced.serving(2) == BACKENDS[1:]
    balanced.server.heal()
    assert balanced.serving(5) == BACKENDS
