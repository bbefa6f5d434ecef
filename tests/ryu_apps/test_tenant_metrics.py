"""The metrics that say whose request it is, on the model network."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from flowrules import numbering
from netmodel.tenants import Tenant
from ryu_apps.core.channel import Counters
from ryu_apps.core.quotas import Quotas
from ryu_apps.observe import tenant_metrics
from ryu_apps.observe.metrics import Metrics
from tests.simulation.scene import Scene

ODD = 'x"} 1 \\n é {{.}}'
RED = Tenant(name="red", token_file="-", max_mbps=50, max_requests=200)
BLUE = Tenant(name="blue", token_file="-", max_mhz=900)
STRANGE = Tenant(name=ODD, token_file="-")


class Scraped(Scene):
    def __init__(self):
        super().__init__([(1, 3)], servers=[1], tenants=[RED, BLUE, STRANGE])
        self.metrics = Metrics(self.process.planners)

    def ask(self, tenant, *names, **terms):
        requests = [self.request(name, **terms) for name in names]
        answers = self.wait(self.process.admission.submit(requests, tenant=tenant)).answers
        self.metrics.decided(answers, 0.1, batch=True)
        return answers[0].record

    def text(self, tenant=None):
        return self.wait(self.metrics.scrape(tenant)).decode()

    def series(self, name, *labels, caller=None):
        """The samples of a family that are not zero, by the values of some labels."""
        families = text_string_to_metric_families(self.text(caller))
        samples = [s for f in families for s in f.samples if s.name == f"sluice_{name}" and s.value]
        return {" ".join(s.labels[label] for label in labels): s.value for s in samples}

    def break_link(self):
        self.cut(("s1", 3))
        self.clock.run(1)


@pytest.fixture
def net():
    return Scraped()


def test_requests_and_bookings_are_counted_as_quotas_count_them(net):
    net.ask(RED, "a", mbps=5, reverse_mbps=2)
    net.ask(RED, "later", mbps=9, start_at=net.time() + 600)
    chained = net.ask(BLUE, "a", mbps=3, chain=["nat"])
    net.ask(None, "own", mbps=4)
    states = {"red active": 1, "red scheduled": 1, "blue active": 1, " active": 1}
    assert net.series("tenant_requests", "tenant", "state") == states
    assert net.series("tenant_booked_mhz", "tenant") == {"blue": chained.demand.mhz}
    assert net.series("tenant_quota_mbps", "tenant") == {"red": 50}
    assert net.series("tenant_quota_requests", "tenant") == {"red": 200}
    assert net.series("tenant_quota_mhz", "tenant") == {"blue": 900}
    net.break_link()
    assert net.series("tenant_booked_mbps", "tenant") == {"red": 7, "blue": 3, "": 4}
    assert net.ask(RED, "more", mbps=43.001).reason.code == "quota"


def test_decisions_are_counted_by_tenant_and_in_all(net):
    net.ask(RED, "a", "b")
    net.ask(RED, "huge", mbps=99)
    net.ask(None, "own")
    counts = {"red active ": 2, "red rejected quota": 1, " active ": 1}
    assert net.series("tenant_decisions_total", "tenant", "state", "reason") == counts
    assert net.series("decisions_total", "state") == {"active": 3, "rejected": 1}
    assert net.series("decisions_total", "state", caller=RED) == {"active": 2, "rejected": 1}


def test_bytes_outlast_their_request_and_never_fall(net):
    meter = numbering.meter_id(net.ask(RED, "a").circuit.serial, False)
    for reading in Counters(10, 1000, 3, 300), Counters(10, 1000, 4, 400):
        net.switches["s1"].counters[meter] = reading
        assert net.series("tenant_carried_bytes_total", "tenant") == {"red": 700}
    net.switches["s1"].counters[meter] = Counters(20, 2000, 5, 500)
    net.release("a")
    assert net.series("tenant_carried_bytes_total", "tenant") == {"red": 1600}
    assert net.series("tenant_dropped_bytes_total", "tenant") == {"red": 500}


def test_a_request_in_trouble_is_named_while_that_lasts(net):
    named = "tenant", "id", "code"
    net.core.faults.set(net.ask(STRANGE, ODD), "loss", "it loses packets")
    net.ask(RED, "later", start_at=net.time() + 600)
    assert net.series("request_fault", *named) == {f"{ODD} {ODD} loss": 1}
    assert net.series("tenant_faults", "tenant", "code") == {f"{ODD} loss": 1}
    net.break_link()
    assert net.series("request_fault") == {}
    assert net.series("request_degraded", *named) == {f"{ODD} {ODD} unreachable": 1}
    assert net.series("request_at_risk", *named) == {"red later unreachable": 1}
    assert net.series("tenant_requests_at_risk", "tenant") == {"red": 1}
    net.set_cable(("s1", 3), True)
    net.clock.run(10)
    assert net.series("request_degraded") == net.series("request_at_risk") == {}


def test_each_tenant_has_its_oldest_requests_named_and_all_counted(net):
    names = [f"r{n}" for n in range(tenant_metrics.MOST_NAMED + 5)]
    net.ask(RED, *names, mbps=0.1)
    net.ask(BLUE, "last")
    net.break_link()
    assert set(net.series("request_degraded", "id")) == {*names[:-5], "last"}
    assert net.series("tenant_requests", "tenant") == {"red": len(names), "blue": 1}
    assert net.text().count("# TYPE sluice_request_degraded ") == 1


def test_a_tenants_scrape_does_not_change_with_what_others_do(net):
    net.ask(RED, "same")
    net.ask(BLUE, "same")
    net.break_link()
    before = net.text(BLUE)
    net.ask(RED, "more")
    net.ask(None, "own")
    net.release("same")
    assert net.text(BLUE) == before and '"red"' not in before and 'tenant=""' not in before
    assert net.series("request_degraded", "id", caller=BLUE) == {"same": 1}
    assert net.series("request_degraded", "id") == {"same@blue": 1}


def test_series_follow_the_tenants_as_they_change(net):
    net.ask(RED, "a")
    net.ask(BLUE, "huge", mbps=999)
    net.core._state.quotas = Quotas([Tenant(name="green", token_file="-", max_mbps=8)])
    assert net.series("tenant_quota_mbps", "tenant") == {"green": 8}
    assert net.series("tenant_booked_mbps", "tenant") == {"red": 1}
    assert 'sluice_tenant_carried_bytes_total{tenant="green"} 0' in net.text()
    assert '"blue"' not in net.text()
    assert net.series("decisions_total", "state") == {"active": 1, "rejected": 1}
