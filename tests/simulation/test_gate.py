"""Each rule of the verifier, against a proposal that breaks only that rule; and whole proposals."""

from dataclasses import replace

import pytest

from algorithms.routing.policy import PolicyError
from algorithms.routing.router import Router
from algorithms.scaling.migration import plan_migration
from flowrules import numbering
from flowrules.best_effort import Roles
from netmodel.decision import Reason
from netmodel.placement import Placement
from netmodel.tenants import Tenant
from netmodel.transfer import Phase
from ryu_apps.admission.drafts import draft, started, timed
from ryu_apps.core.gate import DryRun
from ryu_apps.core.proposal import (
    ADMISSION,
    MOVE,
    RELEASE,
    START,
    Oust,
    Proposal,
    Stale,
    Swap,
    Tree,
    propose,
)
from ryu_apps.core.records import LATE
from ryu_apps.core.topology import Features
from ryu_apps.core.verify import verify
from ryu_apps.core.verify_loans import verify_loan
from ryu_apps.core.verify_tree import verify_tree
from ryu_apps.planning.migrations import scaling
from tests.simulation.policies import Frugal
from tests.simulation.scene import Scene
from tests.simulation.world import HOST_PORT, SERVER_PORT

DIRECT, DETOUR = [("s1", "s3")], [("s1", "s2"), ("s2", "s3")]
TENANT = Tenant(name="t", token_file="-", max_requests=1)
FRUGAL = "tests.simulation.policies:Frugal"


def placed(net, name, links=DIRECT, view=None, tenant=None, **terms):
    """A new record on given links, as a careless planner might make it."""
    view, request = view or net.core.view, net.request(name, **terms)
    demand = timed(view, request, net.process.planners.intake.resolve(name, request, tenant))
    return moved(net, draft(view, request, demand, 0), links)


def moved(net, record, links):
    """The record on other links, whether or not they are up, open and free."""
    roomy = type(net.core.ledger)(net.network, net.settings.entries)
    roomy.residual = roomy.capacity * 100
    router = Router(roomy, roomy.capacity * 0.0)
    return record.placed(router.assemble(record.demand, (), [links]).placement)


def together(net, *asks):
    """One proposal for several new records, each drafted as if those before it were in."""
    trial, swaps = net.core.view.trial(), []
    for name, terms in asks:
        swaps.append(Swap(None, placed(net, name, view=trial, **terms)))
        trial.settle(swaps[-1].new)
    return Proposal(ADMISSION, swaps)


def refusal(net, proposal):
    """Why the core refuses, which must leave everything as it was."""
    before = net.core.ledger.residual.tolist(), dict(net.core.view.records), dict(net.core.changes)
    reason = net.core.submit(proposal)
    assert isinstance(reason, Reason), "it has passed"
    assert before == (net.core.ledger.residual.tolist(), net.core.view.records, net.core.changes)
    return reason


def test_a_record_that_has_changed_or_is_changing_is_stale():
    net = Scene()
    net.admit("a")
    old = net.core.find("a")
    net.amend("a", mbps=2)
    assert isinstance(refusal(net, propose(MOVE, old, moved(net, old, DETOUR))), Stale)
    new = net.core.find("a")
    net.core.submit(propose(MOVE, new, moved(net, new, DETOUR)))
    assert isinstance(refusal(net, propose(RELEASE, new, new.released())), Stale)


def test_an_id_a_serial_and_packets_are_each_one_requests():
    net = Scene()
    first = net.admit("a", match={})
    other = {"destinations": ["h2"], "links": [("s1", "s2")]}
    assert "the id a" in refusal(net, propose(ADMISSION, None, placed(net, "a", **other))).message
    thief = placed(net, "b", **other)
    thief = replace(thief, circuit=thief.circuit._replace(serial=first.circuit.serial))
    assert "label" in refusal(net, propose(ADMISSION, None, thief)).message
    assert "overlaps request a" in refusal(net, propose(ADMISSION, None, placed(net, "b"))).message


def test_a_tenant_at_its_share_gets_no_label_however_it_comes_by_one(monkeypatch):
    monkeypatch.setattr(numbering, "MAX_SERIAL", 4)
    tenant = Tenant(name="t", token_file="-")
    net = Scene(tenants=[tenant])
    for name in "ab":
        net.admit(name, tenant=tenant)
    sly = replace(placed(net, "c"), tenant="t")
    assert refusal(net, propose(ADMISSION, None, sly)).code == "quota"


def test_no_proposal_goes_where_a_request_avoids_or_a_part_is_drained_or_down():
    net = Scene([(1, 2), (2, 3), (1, 3), (3, 4)])
    net.admit("picky", avoid={"switches": ["s2"]})
    net.admit("a", avoid={"links": [["s3", "s4"]]})
    picky, record = net.core.find("picky"), net.core.find("a")
    assert "stay off s2" in refusal(net, propose(MOVE, picky, moved(net, picky, DETOUR))).message
    detour = propose(MOVE, record, moved(net, record, DETOUR))
    net.drain(("s2", "s3"))
    assert refusal(net, detour).message == "link s2 - s3 is drained"
    net.wait(net.core.set_closed(("s2", "s3"), False))
    net.cut(("s1", 2))
    net.clock.run(0.1)
    assert refusal(net, detour).message == "link s1 - s2 is not up"


@pytest.mark.parametrize("trouble", ["drained", "down"])
def test_a_reservation_that_keeps_its_plan_does_not_start_on_what_is_out_of_use(trouble):
    net = Scene([(1, 3)], servers=[3])
    net.batch([net.request("r", chain=["nat"], start_at=net.time() + 100)])
    if trouble == "drained":
        net.drain("m3")
    else:
        net.cut(("s1", 3))
    net.clock.run(1)
    record = net.core.find("r")
    assert record.placement and record.reason
    assert (
        refusal(net, propose(START, record, started(net.core.view, record))).code == "unreachable"
    )


def test_a_table_must_hold_the_old_route_beside_the_new():
    net = Scene(tcam=1)
    net.admit("a")
    record = net.core.find("a")
    assert refusal(net, propose(MOVE, record, moved(net, record, DETOUR))).code == "tcam"


def test_a_new_route_needs_its_hosts():
    net = Scene()
    net.admit("a")
    record = net.core.find("a")
    net.core.topology.set_port("s3", HOST_PORT, None)
    assert "host h3" in refusal(net, propose(MOVE, record, moved(net, record, DETOUR))).message


@pytest.mark.parametrize("trouble", ["drained", "down"])
def test_no_instance_starts_on_a_server_that_is_out_of_use(trouble):
    net = Scene(servers=(1, 2))
    net.drain("m2")
    net.admit("a", chain=["nat"], sharing="shared")
    net.wait(net.core.set_closed("m2", False))
    problem = net.core.view.problem([])
    (old,) = problem.ledger.instances
    migration = plan_migration(problem.ledger, problem.running, old, net.network.servers[1])
    proposal = scaling(net.core.view, problem, migration)
    assert verify(net.core.view, proposal) is None
    if trouble == "drained":
        net.drain("m2")
    else:
        net.cut(("s2", SERVER_PORT))
        net.clock.run(0.1)
    assert refusal(net, proposal).code == "unreachable"


def test_a_shared_instance_moves_only_with_all_its_users():
    net = Scene(servers=(1, 2))
    net.drain("m2")
    for name in "ab":
        net.admit(name, chain=["nat"], sharing="shared")
    net.wait(net.core.set_closed("m2", False))
    problem = net.core.view.problem([])
    (old,) = problem.ledger.instances
    migration = plan_migration(problem.ledger, problem.running, old, net.network.servers[1])
    proposal = scaling(net.core.view, problem, migration)
    assert isinstance(refusal(net, proposal._replace(swaps=proposal.swaps[:1])), Stale)
    assert isinstance(refusal(net, proposal._replace(handovers=())), Stale)


def test_bursts_must_fit_the_buffers():
    net = Scene(mbps=10)
    net.admit("there", burst_ms=2000)
    assert (
        "buffer" in refusal(net, propose(ADMISSION, None, placed(net, "a", burst_ms=2000))).message
    )


def test_a_strict_route_needs_a_true_bound_that_breaks_no_other():
    net, terms = Scene(mbps=10), {"strict_delay": True, "max_delay_ms": 50, "burst_ms": 100}
    good = placed(net, "a", **terms)
    assert verify(net.core.view, propose(ADMISSION, None, good)) is None
    bound = good.placement.route.bound
    for wrong in None, bound._replace(wait_us=1000), bound._replace(wait_us=60_000):
        route = good.placement.route._replace(bound=wrong)
        record = good.placed(Placement((route,)))
        assert refusal(net, propose(ADMISSION, None, record)).code == "delay"
    net.admit("tight", **terms | {"max_delay_ms": 5, "burst_ms": 1})
    assert "another" in refusal(net, propose(ADMISSION, None, placed(net, "b", **terms))).message
    net.core.topology.switches["s2"].features = Features()
    net.core.topology.changed()
    detour = placed(net, "c", DETOUR, **terms)
    assert refusal(net, propose(ADMISSION, None, detour)).code == "switch"


def test_room_is_taken_only_from_a_lower_priority_that_is_as_expected():
    net = Scene(mbps=10)
    net.admit("there", mbps=8, priority=2)
    victim = net.core.find("there")
    oust = [Oust(victim, victim.ousted(Reason("preempted", "")))]
    equal, higher = (placed(net, "new", mbps=8, priority=n) for n in (2, 3))
    assert refusal(net, propose(ADMISSION, None, higher)).code == "bandwidth"
    assert "priority" in refusal(net, Proposal(ADMISSION, [Swap(None, equal)], oust)).message
    assert verify(net.core.view, Proposal(ADMISSION, [Swap(None, higher)], oust)) is None
    net.amend("there", mbps=7)
    assert isinstance(refusal(net, Proposal(ADMISSION, [Swap(None, higher)], oust)), Stale)


@pytest.mark.parametrize(
    ("terms", "code"),
    [({"tenant": "t"}, "quota"), ({"mbps": 6}, "bandwidth"), ({"match": {}}, "conflict")],
)
def test_the_requests_of_one_proposal_are_checked_together(terms, code):
    net = Scene(mbps=10, tenants=[TENANT])
    assert verify(net.core.view, together(net, ("a", terms))) is None
    assert refusal(net, together(net, ("a", terms), ("b", terms))).code == code


def test_requests_admitted_together_each_keep_the_entries_that_they_share():
    net = Scene(entries="shared")
    proposal = together(net, ("a", {"links": DETOUR}), ("b", {"links": DETOUR}))
    assert net.wait(net.core.carry_out(proposal)) is None
    net.release("a")
    traffic = net.core.find("b").circuit.traffic
    assert [delivery.host for delivery in net.walk("h1", traffic).deliveries] == ["h3"]


def test_a_proposal_lands_whole_or_not_at_all():
    net = Scene()
    rules = {name: dict(switch.rules) for name, switch in net.switches.items()}
    net.switches["s2"].refusing = 1
    proposal = together(net, ("a", {}), ("b", {"links": DETOUR}))
    assert net.wait(net.core.carry_out(proposal)).code == "switch"
    assert net.paths() == {} and not net.core.ledger.used.any()
    assert rules == {name: switch.rules for name, switch in net.switches.items()}
    assert not net.restart().view.records


@pytest.mark.parametrize("policy", [FRUGAL, f"{FRUGAL}Decider"])
def test_a_change_faces_the_policy_which_learns_of_it(policy, monkeypatch):
    monkeypatch.setattr(Frugal, "heard", heard := [])
    net = Scene(policy=policy)
    net.admit("a", mbps=0.001)
    assert net.amend("a", dry_run=True, mbps=50).code == "policy"
    assert net.amend("a", mbps=50).code == "policy"
    assert net.amend("a", mbps=4).request.mbps == 4
    assert net.amend("a", mbps=3).request.mbps == 3
    assert heard == [(1, "admitted"), (50_000, "policy"), (4000, "admitted")]
    net.cut(("s3", HOST_PORT))
    assert net.paths() == {"a": "unreachable"}
    if policy == FRUGAL:  # or it could grow while it is degraded, and be restored unasked
        assert net.amend("a", mbps=50).code == "policy"
    assert (
        refusal(
            net,
            propose(ADMISSION, None, placed(net, "b", [("s1", "s2")], destinations=["h2"], mbps=6)),
        ).code
        == "policy"
    )


def test_a_longer_stay_and_more_receivers_face_the_policy_and_less_does_not(monkeypatch):
    monkeypatch.setattr(Frugal, "heard", [])
    net = Scene([(1, 2), (2, 3), (1, 4)], policy=FRUGAL)
    net.admit("tv", destinations=["h2", "h3"], mbps=8, duration_s=100, priority=1)
    assert net.amend("tv", priority=0).request.priority == 0
    assert net.amend("tv", duration_s=200).code == "policy"
    assert net.amend("tv", destinations=["h2", "h4"]).code == "policy"
    del net.oracle.promises["tv"]
    assert net.amend("tv", destinations=["h2"], duration_s=50, mbps=7).request.mbps == 7


def test_a_policy_that_fails_as_it_learns_leaves_nothing_admitted(monkeypatch):
    monkeypatch.setattr(Frugal, "learn", lambda self, ledger, demand, _: ledger.release(demand.id))
    net = Scene(policy=FRUGAL)
    with pytest.raises(PolicyError, match=r"Frugal.learn\(\).*only reads the books"):
        net.admit("a")
    assert net.paths() == {} and not net.core.ledger.used.any()
    assert [event.kind for event in net.core.history.stories["a"].events] == [
        "admitted",
        "released",
    ]


def test_a_request_waits_while_its_hosts_switch_is_drained():
    net = Scene()
    net.admit("a")
    net.cut(("s3", HOST_PORT))
    net.paths()
    assert not net.drain("s3").stranded
    net.set_cable(("s3", HOST_PORT), True)
    assert net.paths(10) == {"a": "unreachable"}
    assert net.core.find("a").reason.message == "host h3 is on s3, which is drained"
    net.wait(net.core.set_closed("s3", False))
    assert net.paths() == {"a": DIRECT}


def test_a_receiver_cannot_join_from_a_drained_switch_that_the_tree_is_on():
    net = Scene([(1, 2), (2, 3), (1, 4)])
    net.admit("tv", destinations=["h3", "h4"])
    net.drain("s2")
    assert "s2, which is drained" in net.amend("tv", destinations=["h2", "h3"]).message


def test_a_dry_run_is_what_then_happens_and_changes_nothing():
    net = Scene(mbps=10, policy="priced")
    for name, mbps in ("moves", 4), ("loses", 6), ("beside", 5):
        net.admit(name, mbps=mbps)
    request = net.request("high", mbps=10, priority=1, max_delay_ms=1)

    def state():
        core = net.core
        books = core.ledger.residual.tolist(), dict(core.view.records), core.engine.policy.state()
        return books, core.history.last_number, core.circuits.last_serial, len(net.edits)

    def submit(dry_run):
        (answer,) = net.wait(net.process.admission.submit([request], dry_run)).answers
        return answer.record.view(), [[r.id for r in group] for group in answer.displaced]

    before, foreseen = state(), submit(dry_run=True)
    assert state() == before
    assert foreseen == submit(dry_run=False) and foreseen[1] == [["moves"], ["loses"]]


def test_a_dry_run_sees_its_own_proposals_and_the_core_does_not():
    net = Scene(mbps=10)
    gate = DryRun(net.core)
    assert not isinstance(gate.submit(together(net, ("a", {"mbps": 6}))), Reason)
    second = placed(net, "b", view=gate.view, mbps=6)
    assert gate.submit(propose(ADMISSION, None, second)).code == "bandwidth"
    assert list(gate.view.records) == ["a"] and not net.core.view.records


def tree_of(net, *links):
    ports = {arc: net.wiring.ports[arc] for a, b in links for arc in ((a, b), (b, a))}
    return Tree(ports, dict.fromkeys(net.switches, Roles()), [])


def test_a_tree_for_best_effort_has_no_loop_and_keeps_to_open_links_that_are_up():
    net = Scene()

    def verdict(*links, beyond_reach=()):
        reason = verify_tree(net.core.view, tree_of(net, *links), (), beyond_reach)
        return reason and reason.message

    assert verdict(*DETOUR) is None
    assert "loop" in verdict(*DETOUR, *DIRECT)
    assert "loop" in verdict(*DETOUR, beyond_reach=DIRECT)
    net.drain(("s1", "s2"))
    assert verdict(*DETOUR) == "link s1 - s2 is drained"
    net.cut(("s1", 3))
    net.clock.run(0.1)
    assert verdict(*DETOUR) is None, "there is no other way"
    assert verdict(("s2", "s3"), *DIRECT) == "link s1 - s3 is not up"


def test_best_effort_leaves_a_drained_link():
    net = Scene(best_effort=True)
    net.clock.run(3)

    def floods():
        assert net.oracle.broadcast("h1").keys() == {"s1", "s2", "s3", "h2", "h3"}
        return {
            port
            for n, port in net.switches["s1"].rules["s1", 1, 10, (("in_port", HOST_PORT),)].actions
        }

    assert 2 in floods()
    net.drain(("s1", "s2"))
    net.clock.run(1)
    assert 2 not in floods()


def test_no_proposal_leaves_a_path_or_meets_a_request_that_it_must_stay_apart_from():
    net = Scene()
    pinned, plain = net.admit("pinned", path=["s1", "s3"]), net.admit("plain")
    assert "its path" in refusal(net, propose(MOVE, pinned, moved(net, pinned, DETOUR))).message
    shy = net.admit("shy", apart_from=["plain"])
    for record, links in (shy, DIRECT), (plain, DETOUR):
        assert "apart" in refusal(net, propose(MOVE, record, moved(net, record, links))).message


def rephased(record, *phases):
    return record.placed(Placement((record.placement.route.in_phases(phases),)))


def test_a_transfer_is_moved_or_retimed_only_to_rates_that_fit_and_end_in_time():
    net = Scene(mbps=10, revert_s=float("inf"))
    net.wait(net.submit("later", mbps=8, start_at=50, duration_s=10))
    plain, old = net.admit("plain"), net.admit("t", mbps=None, megabytes=10, deadline=100)
    too_slow, too_fast = (
        rephased(old, Phase(100, 500)),
        rephased(old, Phase(9, 0), Phase(100, 1500)),
    )
    assert refusal(net, propose(MOVE, old, too_slow)) == LATE

    def retiming(old, new):
        return propose(ADMISSION, None, placed(net, "new", DETOUR))._replace(
            retimed=[Oust(old, new)]
        )

    assert refusal(net, retiming(old, too_slow)) == LATE
    assert refusal(net, retiming(old, too_fast)).code == "bandwidth"
    elsewhere = rephased(moved(net, replace(old, demand=plain.demand), DETOUR), Phase(100, 1000))
    assert refusal(net, retiming(old, replace(elsewhere, demand=old.demand))).code == "conflict"
    assert refusal(net, retiming(plain, rephased(plain, Phase(100, 1)))).code == "conflict"
    assert net.wait(net.core.carry_out(retiming(old, rephased(old, Phase(100, 1000))))) is None


def test_a_loan_is_for_a_borrower_within_its_peak_and_what_nobody_has_booked():
    net = Scene([(1, 3)], mbps=10, duplex="shared")
    plain, view = net.admit("plain", mbps=3), net.core.view

    def refused(record, kbps):
        return verify_loan(view, record, kbps, view.draw_of(record).firm)

    modest, greedy = net.admit("modest", peak_mbps=2), net.admit("greedy", peak_mbps=50)
    assert refused(plain, 3001) and refused(modest, 2001) and not refused(modest, 2000)
    assert refused(greedy, 5802) and not refused(greedy, 5800)
    net.wait(net.core.meters.lend({"modest": (modest, 2000)}))
    assert refused(greedy, 4802) and not refused(greedy, 4800)
