"""The dashboard in headless Chromium, against real controllers."""

import os
import re
import shutil
from itertools import combinations

import pytest
from playwright.sync_api import expect, sync_playwright

from mininet_topos.probe import Sender
from sluice.networks import load_network
from tests.etcd import etcd_server
from tests.live.harness import ControllerProcess, Testbed

MARKUP = "<img src=x onerror=alert(1)> &amp; 100%?#"
# Playwright adds --no-sandbox where `chromium_sandbox` is false.
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]

expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=FLAGS, chromium_sandbox=os.geteuid() != 0
        )


@pytest.fixture
def tab(browser):
    """A page that fails the test on a script error or a breach of its security policy."""
    faults = []
    with browser.new_context(viewport={"width": 1440, "height": 900}) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        page.on("dialog", lambda box: box.accept() if box.type == "confirm" else faults.append(box))
        yield page
    assert not faults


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


def send(tab, button, **fields):
    for name, value in fields.items():
        tab.locator(f"#request [name={name}]").fill(str(value))
    tab.get_by_role("button", name=button).click()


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
        expect(tab.locator("[aria-invalid]:focus")).to_have_attribute("name", field)


def test_a_request_named_like_markup_is_admitted_measured_and_released(bed, tab):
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

    tab.get_by_role("button", name="Switch s1").press("Enter")
    expect(tab.locator("#detail [data-key=meters]")).to_contain_text(MARKUP)
    expect(tab.locator("[data-key=flows] tbody tr")).to_have_count(
        len(bed.client.flows("s1")["flows"])
    )
    expect(tab.locator("main img")).to_have_count(0)
    tab.get_by_role("button", name=f"Release {MARKUP}").click()
    expect(tab.locator("#notice")).to_have_text(f"Released {MARKUP}.")
    bed.assert_empty()


def test_updates_keep_the_selection_the_focus_and_the_form(bed, tab):
    tab.get_by_label("Destinations").fill("half typ")
    switch = tab.get_by_role("button", name="Switch s2")
    switch.press("Enter")
    bed.client.submit({"source": "h1", "destinations": ["h2"], "mbps": 45, "chain": ["firewall"]})
    bed.lab.set_link("s3", "s4", up=False)
    expect(tab.locator(".wire.down")).to_contain_text("s3 – s4")
    expect(tab.locator(".wire.use4")).to_have_count(1)
    expect(tab.locator("#servers")).to_contain_text("firewall-")
    expect(switch).to_be_focused()
    expect(switch).to_have_attribute("aria-pressed", "true")
    expect(tab.get_by_label("Destinations")).to_have_value("half typ")
    bed.lab.set_link("s3", "s4", up=True)
    bed.wait_discovered()


def test_thousands_of_requests_come_a_page_at_a_time(bed, tab):
    too_fast = {"source": "h5", "destinations": ["h6"], "mbps": 999}
    bed.client.submit_batch({**too_fast, "id": f"big{i}"} for i in range(2000))
    tab.get_by_label("State").select_option("rejected")
    tab.get_by_label("Next page").click()
    expect(tab.locator("#range")).to_have_text(re.compile(r"11.20 of 2,000"))
    expect(tab.locator("#requests tbody tr")).to_have_count(10)
    tab.get_by_role("button", name="big10").click()
    expect(tab.locator("#detail")).to_contain_text("bandwidth")


def test_the_map_zooms_and_pans(bed, tab):
    switch, chart = tab.get_by_role("button", name="Switch s1"), tab.locator("#map")
    fitted = switch.bounding_box()
    chart.press("ArrowRight")
    assert switch.bounding_box()["x"] < fitted["x"]
    chart.press("+")
    assert switch.bounding_box()["width"] > fitted["width"]
    chart.press("0")
    assert switch.bounding_box() == fitted


@pytest.mark.parametrize("placed", [True, False], ids=["positions", "none"])
def test_geant_is_laid_out_without_overlaps(bed, tab, placed):
    network = load_network("geant").model_dump(mode="json")
    switches = [s if placed else {"name": s["name"]} for s in network["switches"]]
    script = "async given => [...(await import('/static/layout.js')).layout(...given).points]"
    points, again = (dict(tab.evaluate(script, [switches, network["links"]])) for _ in range(2))
    assert points == again
    for p, q in combinations(points.values(), 2):
        assert abs(p["x"] - q["x"]) > 45 or abs(p["y"] - q["y"]) > 45
    if placed:
        assert points["PT"]["x"] < points["DE"]["x"] < points["RU"]["x"]
        assert points["FI"]["y"] < points["DE"]["y"] < points["MT"]["y"]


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
            for given, answer in ("mistyped", "The token is wrong"), (token, "Live"):
                tab.get_by_label("Token").fill(given)
                tab.keyboard.press("Enter")
                expect(status).to_have_text(answer)
            with ControllerProcess(tmp_path / "b", None, *flags) as standby:
                tab.goto(standby.url)
                expect(status).to_contain_text("standby; the leader is at")
            expect(status).to_contain_text("unreachable")
