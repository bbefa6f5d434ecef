"""The dashboard in headless Chromium, against real controllers."""

import json
import re
import time

import pytest
from playwright.sync_api import expect

from mininet_topos.probe import Sender
from sluice.cli.render.network import print_tables
from sluice.client import ApiError, Client
from sluice.networks import load_network
from tests.etcd import etcd_server
from tests.live.browser import flow, send
from tests.live.harness import ControllerProcess, Testbed
from tests.live.model_switches import PORT_MBPS, model_switches
from tests.spec import Checked
from tests.waiting import wait_for

pytest_plugins = ["tests.live.chromium"]

MARKUP = "<img src=x onerror=alert(1)> &amp; 100%?#"


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    with Testbed("mesh", tmp_path_factory.mktemp("dashboard")) as running:
        yield running


@pytest.fixture
def bed(mesh, tab):
    tab.goto(mesh.controller.url)
    expect(tab.locator(".switch")).to_have_count(4)
    yield mesh
    mesh.reset()


def drawn(tab, kind):
    keys = tab.locator(f"#map line.{kind}").evaluate_all("all => all.map(l => l.dataset.key)")
    return [key.split(">") for key in keys]


def test_a_preview_books_nothing_and_a_refusal_says_why(bed, tab):
    send(tab, "Preview", source="h1", destinations="h2, h3", mbps=5)
    expect(tab.locator("#verdict")).to_contain_text("Would be admitted")
    assert sorted(drawn(tab, "preview")) == [["s1", "s2"], ["s1", "s3"]]
    bed.assert_empty()
    send(tab, "Preview", mbps=500)
    expect(tab.locator("#verdict")).to_contain_text("Would be rejected (bandwidth)")
    assert not drawn(tab, "preview")
    for field, value in ("destinations", "h2, nobody"), ("mbps", "1,5"):
        send(tab, "Submit", **{field: value})
        expect(tab.locator("#request [aria-invalid]:focus")).to_have_attribute("name", field)


def test_the_least_strict_delay_on_offer_is_booked_as_the_bound(bed, tab):
    tab.get_by_text("More options").click()
    tab.locator("#request [name=strict_delay]").check()
    terms = {"source": "h1", "destinations": "h4", "mbps": 1, "burst_ms": 20, "id": "quick"}
    send(tab, "Submit", **terms, max_delay_ms=2.5)
    offer = tab.locator("#verdict").get_by_role("button", name="Book with a max delay of")
    offered_ms = float(offer.inner_text().split()[-2])
    offer.click()
    expect(tab.locator("#verdict")).to_contain_text("quick is admitted")
    booked = bed.client.request("quick")
    assert 2.5 < booked["worst_delay_ms"] <= booked["request"]["max_delay_ms"] == offered_ms


def test_a_request_named_like_markup_is_admitted_measured_and_released(bed, tab, capsys):
    tab.get_by_text("More options").click()
    tab.get_by_label("Protect").check()
    send(tab, "Submit", source="h1", destinations="h4", mbps=2, reverse_mbps=1, id=MARKUP)
    expect(tab.locator("#detail")).to_contain_text("Backup")
    decision = bed.client.request(MARKUP)
    assert drawn(tab, "path.forward") == decision["links"]
    assert drawn(tab, "backup") == decision["backup_links"]
    expect(tab.locator("#selection-title")).to_have_text(f"Request {MARKUP}")
    expect(tab.locator(".wire.use1")).to_have_count(4)

    sender = Sender(bed.lab, "h1", bed.network.addresses["h4"], 5001, mbps=6, seconds=5)
    forward, reverse = (tab.locator("#rates tbody tr").nth(i).locator("td") for i in (0, 1))
    expect(forward.nth(1)).to_have_text(re.compile(r"^(1\.[5-9]|2|2\.[1-5])$"))
    expect(forward.nth(4)).to_have_text(re.compile(r"^[2-4]"))
    expect(reverse.nth(1)).to_have_text(re.compile(r"^0(\.0|$)"))  # a few ICMP errors
    sender.finish()

    tab.get_by_role("button", name="Switch s1").click()
    expect(tab.locator("#detail [data-key=meters]")).to_contain_text(MARKUP)
    tables = bed.client.flows("s1")
    rows = tab.locator("[data-key=flows] tbody tr")
    expect(rows).to_have_count(len(tables["flows"]))
    for view in tables["flows"]:
        del view["text"]  # as an older controller answers
    print_tables(tables)
    printed = " ".join(capsys.readouterr().out.split())
    for row in rows.all():
        assert " ".join(row.locator("td").all_text_contents()[:4]) in printed
    rows.get_by_role("link", name=MARKUP).first.click()
    expect(tab.locator("#detail .events")).to_contain_text(f"{MARKUP} is admitted")
    expect(tab.locator("main img")).to_have_count(0)
    tab.get_by_role("button", name="Release", exact=True).click()
    expect(tab.locator("#notice")).to_have_text(f"Released {MARKUP}.")
    bed.assert_empty()


def test_what_is_wrong_comes_first_and_updates_keep_the_focus_and_the_form(bed, tab):
    expect(tab).to_have_title("🟢 Live · Sluice")
    typed = tab.locator("#request [name=destinations]")
    typed.fill("half typ")
    bed.admit(flow("heavy", mbps=45, chain=["firewall"]))
    cornered = {"source": "h3", "destinations": ["h4"], "avoid": {"switches": ["s2"]}}
    bed.admit(flow("now", duration_s=600, **cornered))
    bed.client.submit(flow("later", start_at=time.time() + 900, duration_s=600, **cornered))
    bed.lab.set_link("s3", "s4", up=False)
    try:
        problems = tab.locator("#problems li")
        wrong = ["downLink s3 – s4", "degradedRequest now", "at riskRequest later"]
        expect(problems).to_contain_text(wrong)
        expect(tab).to_have_title("🔴 3 problems · Sluice")
        expect(tab.locator("#status")).to_have_text("3 problems")
        expect(tab.locator(".wire.down")).to_contain_text("s3 – s4")
        expect(tab.locator(".wire.use4")).to_have_count(1)
        expect(tab.locator("#servers")).to_contain_text("firewall-")
        expect(tab.locator("#calendar [data-key=later] .risk")).to_be_visible()
        expect(typed).to_be_focused()
        expect(typed).to_have_value("half typ")
        problems.get_by_role("link", name="Request now").click()
        expect(tab.locator("#detail .note.bad")).to_contain_text("unreachable")
        tab.locator("#events").get_by_role("link", name="link s3 - s4 is down", exact=True).click()
        expect(tab.locator("#selection-title")).to_have_text("Link s3 – s4")
    finally:
        bed.lab.set_link("s3", "s4", up=True)
    expect(tab.locator("#status")).to_have_text("Live")


def test_a_link_has_its_history_when_the_page_opens(bed, tab):
    bed.admit(flow("small", source="h5", mbps=2))
    bed.admit(flow("large", mbps=10))
    client = Checked(bed.controller.url)
    sender = Sender(bed.lab, "h1", bed.network.addresses["h2"], 5001, mbps=4, seconds=11)

    def measured():
        return [s for s in client.link("s2", "s1")["ba"] if 3.5 < (s["measured_mbps"] or 0) < 4.6]

    assert wait_for(measured, 20, "the traffic to be measured")[-1]["booked_mbps"] == 12
    tab.goto(f"{bed.controller.url}/#link/s2/s1")
    tab.reload()
    there, back = tab.locator("figcaption").first, tab.locator("figcaption").last
    expect(there).to_have_text(re.compile(r"s1 → s2measured [1-4].*booked 12"))
    expect(back).to_have_text(re.compile(r"s2 → s1measured 0.*booked 0"))
    expect(tab.locator("#users a")).to_have_text(["large", "small"])
    sender.finish()


def test_a_drain_shows_its_dry_run_first(bed, tab):
    bed.admit(flow("r1"))
    tab.goto(f"{bed.controller.url}/#link/s1/s2")
    tab.get_by_role("button", name="Drain…").click()
    expect(tab.locator("#drain")).to_contain_text("Would move (1)r1 s1 → s3 → s2")
    assert bed.client.request("r1")["links"] == [["s1", "s2"]]
    tab.get_by_role("button", name="Drain", exact=True).click()
    expect(tab.locator("#drain")).to_contain_text("Moved (1)")
    tab.keyboard.press("Escape")
    expect(tab.locator("#problems")).to_contain_text("drainedLink s1 – s2")
    tab.get_by_role("button", name="Reopen").click()
    expect(tab.locator("#status")).to_have_text("Live")
    for kind, name in ("server", "m1"), ("switch", "s2"):
        tab.goto(f"{bed.controller.url}/#{kind}/{name}")
        tab.get_by_role("button", name="Drain…").click()
        expect(tab.locator("#drain")).to_contain_text(re.compile(f"{name}.*Nothing has", re.S))
        tab.get_by_role("button", name="Cancel").click()
    assert not any(part["closed"] for part in bed.client.topology()["switches"])


def test_a_reservation_is_made_and_edited(bed, tab):
    tab.get_by_text("More options").click()
    terms = {"start_at": "2100-01-31T09:00", "priority": 3, "avoid.links": "s1/s2", "id": "plan"}
    send(tab, "Submit", source="h1", destinations="h2", mbps=2, duration_s=60, **terms)
    expect(tab.locator("#calendar [data-key=plan] .scheduled")).to_be_visible()
    assert bed.client.request("plan")["links"] == [["s1", "s3"], ["s3", "s2"]]
    tab.get_by_role("button", name="Edit").click()
    dialog, rate = tab.locator("#edit"), tab.locator("#edit [name=mbps]")
    for given, where in ("fast", "label:has([name=mbps]) .fault"), ("500", ".note.bad"):
        rate.fill(given)
        dialog.get_by_role("button", name="Save").click()
        expect(dialog.locator(where)).to_be_visible()
    rate.fill("7")
    dialog.get_by_label("Remove the expiry").check()
    dialog.get_by_role("button", name="Save").click()
    expect(tab.locator("#detail .events")).to_contain_text("plan is amended")
    view = bed.client.request("plan")
    assert (view["request"]["mbps"], view["request"]["priority"]) == (7, 3)
    assert "expires_at" not in view


def test_thousands_of_requests_are_paged_sorted_and_searched(bed, tab):
    bed.client.submit_batch(flow(f"big{i}", mbps=999 + i % 7) for i in range(2500))
    ids = tab.locator("#requests td a")
    tab.get_by_label("State").select_option("rejected")
    tab.locator("#range").get_by_label("Next page").click()
    expect(tab.locator("#range")).to_contain_text("11–20 of 2,500")
    for first in "big0", "big2499":
        tab.get_by_role("button", name="Id", exact=True).click()
        expect(ids.first).to_have_text(first)
    tab.get_by_label("Search requests").fill("H2 big249")
    expect(ids).to_have_text([f"big{n}" for n in range(2499, 2489, -1)])
    ids.first.click()
    expect(tab.locator("#detail")).to_contain_text("bandwidth")
    rates = [v["request"]["mbps"] for v in bed.client.requests("rejected", sort="mbps")]
    assert rates == sorted(rates) and len(rates) == 2500


def test_the_keyboard_reaches_the_map_and_the_url_keeps_the_selection(bed, tab):
    switch, chart = tab.get_by_role("button", name="Switch s1"), tab.locator("#map")
    title = tab.locator("#selection-title")
    fitted = switch.bounding_box()
    chart.press("Shift+ArrowRight")
    assert switch.bounding_box()["x"] < fitted["x"]
    chart.press("0")
    assert switch.bounding_box() == fitted
    tab.keyboard.press("/")
    tab.keyboard.type("s2\n")
    expect(title).to_have_text("Switch s2")
    for key in "ArrowUp", "Enter":
        tab.keyboard.press(key)
    expect(title).to_have_text("Server m1")
    tab.reload()
    expect(title).to_have_text("Server m1")
    tab.go_back()
    expect(title).to_have_text("Switch s2")
    chart.press("Escape")
    expect(title).to_be_hidden()
    tab.goto(f"{bed.controller.url}/#switch/%3Cb%3E")
    expect(tab.locator("#detail")).to_contain_text("no such switch")


def test_it_is_dark_by_preference_and_fits_a_phone(bed, tab):
    page = tab.locator("html")
    tab.emulate_media(color_scheme="dark")
    expect(page).to_have_css("color-scheme", "dark")
    tab.get_by_label("Dark mode").click()
    tab.set_viewport_size({"width": 390, "height": 844})
    bed.admit(flow(name := "x" * 128, duration_s=600))
    tab.goto(f"{bed.controller.url}/#request/{name}")
    tab.reload()
    expect(page).to_have_css("color-scheme", "light")
    for part in "#detail", "#requests", "#calendar":
        expect(tab.locator(part)).to_contain_text(name)
    assert page.evaluate("page => page.scrollWidth") == 390

    expect(tab.locator(".switch")).to_have_count(4)
    tab.locator("#map").scroll_into_view_if_needed()
    box, touch = tab.locator("#map").bounding_box(), tab.context.new_cdp_session(tab)
    width = "() => document.getElementById('map').viewBox.baseVal.width"
    before, y = tab.evaluate(width), box["y"] + box["height"] / 2
    for kind, apart in ("touchStart", 20), ("touchMove", 40), ("touchMove", 80):
        fingers = [{"x": 195 + side * apart, "y": y} for side in (-1, 1)]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    wait_for(lambda: tab.evaluate(width) < 0.7 * before, 10, "the pinch to zoom")


def test_long_names_stay_apart_on_the_map(bed, tab):
    names = [f"amsterdam-{a}-row-{b}-core-switch" for a in ("east", "west") for b in (1, 2, 11)]
    names += ["a" * n for n in (11, 12, 13, 40)] + ["s1", "frankfurt-core-1", "frankfurt-core-2"]
    script = "async all => [...(await import('/static/names.js')).abbreviate(all).values()]"
    labels = tab.evaluate(script, names)
    assert len(set(labels)) == len(names)
    assert {"s1", "fran…ore-2"} <= set(labels)


def test_250_switches_can_be_searched_and_a_tenant_sees_no_load(tab, tmp_path):
    network = load_network("waxman:250").model_dump(mode="json", include={"switches", "links"})
    (path := tmp_path / "network.json").write_text(json.dumps(network))
    for name in "reader", "tenant":
        (tmp_path / name).touch(0o600)
        (tmp_path / name).write_text(name * 4)
    (tmp_path / "tenants.yaml").write_text("tenants: [{name: t, token_file: tenant}]")
    flags = f"--read-token-file={tmp_path / 'reader'}", f"--tenants={tmp_path / 'tenants.yaml'}"
    with (
        ControllerProcess(tmp_path, path, *flags) as controller,
        model_switches(controller.openflow[1], path, tmp_path) as dropped,
    ):
        reader, tenant = (Client(controller.url, token=name * 4) for name in ("reader", "tenant"))
        tab.goto(controller.url)
        tab.get_by_label("Token").fill("reader" * 4)
        tab.keyboard.press("Enter")
        expect(tab.locator(".wire")).to_have_count(500)
        expect(tab.locator("#map [tabindex]")).to_have_count(0)
        a, b = network["links"][100]["a"], network["links"][100]["b"]
        tab.get_by_label("Find on the map").fill(f"{b} {a}")
        tab.keyboard.press("Enter")
        expect(tab.locator(".wire[aria-pressed=true]")).to_contain_text(" – ".join(sorted((a, b))))
        assert tab.locator("#map").get_attribute("data-detail") != "distant"
        expect(tab.locator("#detail")).to_contain_text("Capacity")
        expect(tab.get_by_role("button", name="Drain…")).to_have_count(0)

        rates = wait_for(
            lambda: [r for s in reader.link(a, b)["ab"] if (r := s["measured_mbps"])], 30
        )
        assert rates[-1] == pytest.approx(PORT_MBPS, rel=0.3)
        assert not tenant.link(a, b)["ab"] and tenant.layout() == reader.layout()
        with pytest.raises(ApiError, match="no link joins"):
            reader.link(a, a)
        assert dropped() == 0


def test_it_asks_for_a_token_and_tells_of_a_standby_or_no_controller(tab, tmp_path):
    token = "a-token-for-this-test"
    (tmp_path / "token").touch(0o600)
    (tmp_path / "token").write_text(token)
    status = tab.locator("#status")
    with etcd_server(tmp_path) as etcd:
        flags = f"--etcd={etcd}", f"--token-file={tmp_path / 'token'}"
        with ControllerProcess(tmp_path / "a", None, *flags) as leader:
            tab.goto(leader.url)
            expect(status).to_contain_text("needs a token")
            for given, answer in ("mistyped", "The token is wrong"), (token, "1 problem"):
                tab.get_by_label("Token").fill(given)
                tab.keyboard.press("Enter")
                expect(status).to_have_text(answer)
            with ControllerProcess(tmp_path / "b", None, *flags) as standby:
                tab.goto(standby.url)
                expect(status).to_contain_text("standby; the leader is at")
            expect(status).to_contain_text("unreachable")


def test_it_waits_out_a_tenants_limit_on_calls(tab, tmp_path):
    (tmp_path / "token").write_text(token := "a-tenants-own-token")
    tenant = {"name": "red", "token_file": "token", "max_calls_per_s": 1}
    (tmp_path / "tenants.json").write_text(json.dumps({"tenants": [tenant]}))
    statuses = []
    tab.on("response", lambda response: statuses.append(response.status))
    with ControllerProcess(tmp_path, "mesh", f"--tenants={tmp_path}/tenants.json") as controller:
        tab.goto(controller.url)
        tab.locator("#login [name=token]").fill(token)
        tab.keyboard.press("Enter")
        expect(tab.locator("#summary")).to_contain_text("policy")
        send(tab, "Preview", source="h1", destinations="h2", mbps=1)
        expect(tab.locator("#verdict")).to_contain_text("Would be rejected")
        assert 429 in statuses
        expect(tab.locator("body")).not_to_contain_text("max_calls_per_s")
