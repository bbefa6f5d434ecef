"""What the dashboard says of drains, failures and promises, on a lab with real packets."""

import re
import signal
import time

import pytest
from playwright.sync_api import expect

from mininet_topos.probe import Sender
from tests.live.browser import flow
from tests.waiting import wait_for

pytest_plugins = ["tests.live.chromium"]
pytestmark = pytest.mark.lab("mesh", "--policy=shortest")


def show(tab, bed, selection):
    tab.goto(f"{bed.controller.url}/#{selection}")
    return tab.locator("#detail")


def drain(tab):
    tab.get_by_role("button", name="Drain…").click()
    tab.get_by_role("button", name="Drain", exact=True).click()
    outcome = tab.locator("#drain .note")
    tone = outcome.get_attribute("class")
    tab.keyboard.press("Escape")
    return tone


def test_a_drained_part_warns_for_as_long_as_traffic_is_on_it(bed, tab):
    bed.admit(flow("stuck"))
    bed.client.drain_link("s1", "s2")
    detail, problems = show(tab, bed, "link/s1/s3"), tab.locator("#problems li")
    assert drain(tab) == "note warning"
    expect(problems).to_contain_text(["not emptyLink s1 – s3", "drainedLink s1 – s2"])
    expect(detail.locator(".note.warning")).to_contain_text("traffic is still on it (1 Mbit/s)")
    detail.get_by_role("button", name="List its requests").click()
    expect(tab.locator("#scope")).to_contain_text("s1 – s3")
    expect(tab.locator("#requests td a")).to_have_text(["stuck"])
    bed.client.release("stuck")
    expect(problems.locator(".tag")).to_have_text(["drained", "drained"])
    expect(detail.locator(".note")).to_have_count(0)

    tab.get_by_role("button", name="Reopen").click()
    expect(tab.locator("#notice")).to_contain_text("Reopened")
    assert drain(tab) == "note good"
    expect(tab.locator("#notice")).to_be_empty()
    bed.client.drain_switch("s2")
    status = tab.locator("#servers [data-key=m1] .tag")
    expect(status).to_have_text("drained with s2")
    expect(tab.locator(".server.drained")).to_have_count(1)


def test_each_instance_has_its_server_and_its_role(bed, tab):
    view = bed.admit(flow("twice", chain=["firewall", "nat"], replicas=2))
    roles = {"primary": "primary", "standby": "spare"}
    running = {i["id"]: i["server"] + roles[i["role"]] for i in bed.client.instances()}
    detail = show(tab, bed, "request/twice")
    rows = detail.locator("#instances tbody tr")
    expect(rows).to_have_text([name + running[name] for name in view["instances"]])
    expect(detail).to_contain_text("Chainfirewall → nat, dedicatedReplicasAt least 2")
    later = flow("later", source="h3", chain=["ids"], start_at=time.time() + 600)
    (server,) = bed.client.submit(later)["servers"]
    show(tab, bed, "request/later")
    expect(rows).to_have_text([re.compile(rf"ids-\d+{server}planned")])


def test_after_a_cut_faults_lead_and_everyone_who_was_hit_can_be_found(bed, tab):
    pinned = [
        flow(f"p{n}", mbps=0.1, path=["s1", "s2"], match={"protocol": "udp", "dst_port": n})
        for n in range(1, 46)
    ]
    bed.client.submit_batch([*pinned, flow("safe", source="h5", protect=True)])
    bed.lab.set_link("s1", "s2", up=False)
    try:
        wait_for(lambda: len(list(bed.client.requests("degraded"))) == 45)
        show(tab, bed, "link/s1/s2")
        problems = tab.locator("#problems li")
        expect(problems.first).to_contain_text("faultRequest safe")
        expect(problems.nth(1)).to_contain_text("downLink s1 – s2")
        expect(tab.locator("#status")).to_have_text("47 problems")
        problems.get_by_role("button", name="35 more requests").click()
        expect(tab.locator("#range")).to_contain_text("1–10 of 45")
        for events in tab.locator("#hit"), tab.locator("#events"):
            events.get_by_role("button", name="Older events").click()
            expect(events.get_by_text(re.compile(r"^p\d+ is degraded"))).to_have_count(45)
        tab.get_by_label("State").select_option("faulty")
        expect(tab.locator("#requests tbody tr")).to_have_text([re.compile("safe.*unprotected")])
        detail = show(tab, bed, "host/h1")
        detail.get_by_role("button", name="Show more (25)").click()
        expect(detail.locator("tbody tr")).to_have_count(45)
    finally:
        bed.lab.set_link("s1", "s2", up=True)


def test_what_is_measured_stands_beside_what_was_promised(bed, tab):
    bed.admit(flow("bound", source="h3", destinations=["h4"], mbps=2, max_delay_ms=500))
    bed.admit(flow("file", mbps=None, megabytes=20, deadline=time.time() + 3600))
    senders = [
        Sender(bed.lab, source, bed.network.addresses[target], 5001, mbps=1, seconds=120)
        for source, target in (("h3", "h4"), ("h1", "h2"))
    ]
    try:
        detail = show(tab, bed, "request/bound")
        loss, delay = (detail.locator("#promises tbody tr").nth(i) for i in (0, 1))
        expect(loss).to_have_text(re.compile("LossNone found.*None, within its rate"))
        expect(delay).to_have_text(re.compile("DelayTypically .* ms.*At most 500 ms"))
        show(tab, bed, "request/file")
        expect(loss).to_contain_text("Not measured: it is borrowing")
        expect(delay).to_contain_text("Not measured: only requests with a delay bound")
        for place in detail, tab.locator("#requests"), tab.locator("#calendar"):
            expect(place.locator(".progress")).to_have_text(re.compile(r"^ [1-9]\d?%"))
        show(tab, bed, "link/s1/s2")
        shares = r"s1 → s2 of 50 Mbit/sbooked 0\.\d+ \(<?1%\)borrowed (?!0u)[\d.]+used (0\.[1-9]|1)"
        expect(detail.locator(".share").first).to_have_text(re.compile(shares))
        assert bed.client.link("s2", "s1")["borrowed_ab_mbps"] == 0
    finally:
        for sender in senders:
            sender.stop()


def test_it_is_live_soon_after_a_pause_and_keeps_a_history_over_a_restart(bed, tab):
    bed.admit(flow("gone"))
    bed.client.release("gone")
    tab.clock.install()
    tab.goto(bed.controller.url)
    status = tab.locator("#status")
    expect(status).to_have_text("Live")
    bed.controller.process.send_signal(signal.SIGSTOP)
    try:
        with tab.expect_request("**/healthz"):
            tab.evaluate("document.onvisibilitychange()")
        tab.clock.fast_forward(
            30_000
        )  # a page that rested in proportion would now sleep for minutes
        expect(status).to_have_text(re.compile("Waiting for the controller|unreachable"))
    finally:
        bed.controller.process.send_signal(signal.SIGCONT)
    expect(status).to_have_text("Live")

    bed.controller.stop()
    expect(status).to_contain_text("unreachable")
    bed.start_controller()
    detail = show(tab, bed, "request/gone")
    expect(detail.locator(".events")).to_contain_text(re.compile("is released.*is admitted"))
    expect(detail.locator(".tag")).to_have_text("released")
