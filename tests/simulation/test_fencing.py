"""Orders that reach an agent after their controller has been replaced."""

import pytest

from netmodel.agents import Fence
from netmodel.errors import SluiceError
from ryu_apps.servers.tickets import Tickets
from tests.simulation.models import Agents
from tests.simulation.scene import Scene


@pytest.fixture
def net():
    return Scene(servers=(1,))


def admit(net):
    """The number of a new instance. The oracle fails the test if that stops under its request."""
    return net.admit("a", chain=["nat"]).placement.route.instances[0].number


@pytest.mark.parametrize("skew_s", [0, -1e6, 1e6])
def test_a_crashed_controller_cannot_stop_what_the_next_has_adopted(net, skew_s):
    number, server = admit(net), net.servers["m1"]
    instance, fenced_stop, arrived = server.instances[number], server.fenced_stop, []
    server.fenced_stop = lambda *call: (arrived.append(call), fenced_stop(*call))
    server.call_s = 20
    net.process.spawn(net.core.fleet._agents.stop("m1", number))
    net.clock.run(0.1)
    server.heal()
    net.skew_s = skew_s
    net.restart()
    net.until(lambda: net.core.settled.done)
    assert not arrived
    net.until(lambda: arrived)
    assert server.instances.get(number) is instance
    assert net.arrives("a")
    net.release("a")
    net.until(lambda: not net.running(), 1)


def test_a_late_poll_does_not_let_its_controller_back_in(net):
    number, server, replies = admit(net), net.servers["m1"], []
    server.status(replies.append, None, "old")
    server.status(replies.append, None, "new")
    server.status(lambda lost: None, None, "old")
    server.fenced_stop(replies.append, number, replies[0]["ticket"])
    assert isinstance(replies[-1], SluiceError)
    assert net.running() == {"m1": {number}}


@pytest.mark.parametrize("event", ["late poll", "agent restart"])
def test_the_live_controller_is_not_locked_out(net, event):
    server, agents = net.servers["m1"], Agents(net, net.process)
    net.wait(agents.status("m1", None))
    if event == "late poll":
        server.status(lambda lost: None, None, "a run that has crashed")
    else:
        server.load(net.network)
    server.instances[99] = "nat", set()  # with no new revision, so nobody else stops it
    net.wait(agents.stop("m1", 99))
    assert not net.running()


def test_a_controller_that_may_be_deposed_neither_orders_nor_voids_the_leaders_ticket(net):
    fence, sent, doubts = Fence(), [], []

    async def status(run):
        return {"ticket": fence.ticket_for(run)} if run else {}

    async def stop(ticket):
        sent.append(ticket)
        fence.check(ticket)

    def check_lead():
        if doubts:
            raise SluiceError(*doubts)

    def poll(server):
        pytest.fail("a ticket was stale")

    old, new = Tickets(poll, check_lead), Tickets(poll, lambda: None)
    net.wait(old.ask("m1", status))
    doubts.append("it may have lost the lead")
    net.wait(new.ask("m1", status))
    net.wait(old.ask("m1", status))
    with pytest.raises(SluiceError, match="lost the lead"):
        net.wait(old.order("m1", stop))
    net.wait(new.order("m1", stop))
    assert len(sent) == 1
