"""The dashboard's forms and lists say what is so, and book just what was asked, once."""

import re
import time
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.live.browser import flow, hold, modelled, new_tab, release_all, send

pytest_plugins = ["tests.live.chromium"]

DAY_S = 86_400
SUBMIT, CHANGE = "**/v1/requests?dry_run=false", "**/v1/requests/*?dry_run=false"
MULTICAST = {"source": "h1", "destinations": "h2, h3", "mbps": 1}


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    with modelled("mesh", tmp_path_factory.mktemp("forms")) as controller:
        yield controller


@pytest.fixture
def client(mesh):
    yield mesh.client
    release_all(mesh.client)


def in_force(client):
    return [view["request"] for view in client.requests(in_force=True)]


def open_edit(tab, client, name):
    tab.goto(f"{client.url}/#request/{name}")
    expect(tab.locator("#detail")).to_contain_text(f"{name} is")
    tab.get_by_role("button", name="Edit").click()
    expect(tab.locator("#edit-title")).to_have_text(f"Edit {name}")
    return tab.locator("#edit")


def test_a_second_submit_or_a_lost_reply_books_nothing_twice(client, tab):
    tab.goto(client.url)
    verdict = tab.locator("#verdict")
    send(tab, "Submit", **MULTICAST)
    expect(verdict).to_contain_text("is admitted")
    send(tab, "Submit")
    expect(verdict).to_contain_text("is booked already")
    assert len(in_force(client)) == 1

    def lose_a_reply(mbps):
        held = hold(tab, SUBMIT, "POST")
        send(tab, "Submit", mbps=mbps)
        held().fetch()
        held().abort()
        expect(verdict).to_contain_text("may or may not be booked")

    lose_a_reply(2)
    send(tab, "Submit")
    expect(verdict).to_contain_text("is booked already")
    lose_a_reply(3)
    send(tab, "Submit", mbps=4)
    expect(verdict).to_contain_text("The earlier Submit was booked after all")
    assert [request["mbps"] for request in in_force(client)] == [1, 2, 3]


def test_each_slow_answer_goes_to_its_own_question(client, tab):
    tab.goto(client.url)
    preview = hold(tab, "**/v1/requests?dry_run=true", "POST")
    send(tab, "Preview", source="h1", destinations="h2", mbps=1, id="first")
    send(tab, "Submit")
    expect(tab.locator("#verdict")).to_have_text("first is admitted.")
    with tab.expect_event("requestfinished", lambda call: "dry_run=true" in call.url):
        preview().continue_()

    client.submit(flow("second", source="h3"))
    change = hold(tab, CHANGE, "PATCH")
    dialog = open_edit(tab, client, "first")
    dialog.locator("[name=mbps]").fill("2")
    dialog.get_by_role("button", name="Save").click()
    dialog.get_by_role("button", name="Cancel").click()
    open_edit(tab, client, "second")
    change().continue_()
    expect(tab.locator("#answers")).to_contain_text("Request first: Changed.")
    expect(dialog).to_be_visible()
    expect(tab.locator("#notice")).to_be_empty()
    expect(tab.locator("#verdict")).to_have_text("first is admitted.")


def test_an_edit_keeps_what_another_client_has_changed_meanwhile(client, tab):
    client.submit(flow("tv", destinations=["h2", "h3"], labels={"a": "1", "b": "x, y"}))
    dialog = open_edit(tab, client, "tv")
    others = {"destinations": ["h2", "h3", "h4"], "labels": {"a": "1", "b": "x, y", "c": "3"}}
    client.amend("tv", {**others, "mbps": 5, "avoid": {"links": [["s2", "s3"]]}})
    dialog.get_by_text("Route and labels").click()
    for name, text in ("destinations", "h2"), ("labels", "a=2, b=x, y"), ("avoid.links", "s3/s4"):
        dialog.locator(f"[name='{name}']").fill(text)
    dialog.get_by_role("button", name="Save").click()
    expect(tab.locator("#notice")).to_have_text("Changed.")
    (request,) = in_force(client)
    assert (request["destinations"], request["mbps"]) == (["h2", "h4"], 5)
    assert request["labels"] == {"a": "2", "b": "x, y", "c": "3"}
    assert request["avoid"] == {"links": [["s2", "s3"], ["s3", "s4"]]}


def test_a_degraded_request_shows_its_terms_and_is_not_said_to_fit(client, tab):
    client.submit(flow("low", mbps=39.96, reverse_mbps=1.25, path=["s1", "s2"], burst_ms=100))
    client.submit(flow("high", destinations=["h4"], mbps=45, path=["s1", "s2", "s4"], priority=5))
    dialog = open_edit(tab, client, "low")
    for text in "degraded", "h1 → h2, 39.96 Mbit/s", "Reverse1.25 Mbit/s", "Paths1 → s2", "100 ms":
        expect(tab.locator("#detail")).to_contain_text(text)
    expect(tab.locator("#requests [data-key=low]")).to_contain_text("39.96")
    dialog.locator("[name=mbps]").fill("5000")
    dialog.get_by_role("button", name="Check").click()
    expect(dialog.locator(".note.warning")).to_contain_text("It would stay degraded")
    dialog.get_by_role("button", name="Save").click()
    expect(tab.locator("#notice.warning")).to_contain_text("still degraded")


def test_the_form_has_only_the_fields_of_the_kind_that_is_wanted(client, tab):
    tab.goto(client.url)
    shown = tab.locator("#request > .fields input:visible")

    def names():
        return set(shown.evaluate_all("all => all.map(field => field.name)"))

    common = {"source", "destinations", "reverse_mbps", "start_at"}
    assert names() == common | {"mbps", "duration_s"}
    tab.get_by_label("A floor").check()
    assert names() == common | {"mbps", "peak_mbps", "duration_s"}
    send(tab, "Submit", source="h1", destinations="h2", mbps=2)
    expect(tab.locator("[name=peak_mbps][aria-invalid]")).to_be_focused()
    send(tab, "Submit", peak_mbps=9, labels="team=a")
    expect(tab.locator("#detail")).to_contain_text("2 to 9 Mbit/s")
    tab.get_by_label("A file by a deadline").check()
    assert names() == common | {"megabytes", "deadline", "peak_mbps"}
    send(tab, "Submit", destinations="h3", megabytes=50, deadline="2100-01-01T00:00")
    expect(tab.locator("#detail")).to_contain_text("0%, 0 of 50 MB")
    floor, transfer = in_force(client)
    assert (floor["mbps"], floor["peak_mbps"], floor["labels"]) == (2, 9, {"team": "a"})
    assert "mbps" not in transfer and transfer["megabytes"] == 50


def test_an_offer_is_taken_with_one_click(client, tab):
    client.submit(flow("busy", mbps=10.04, path=["s1", "s2"], duration_s=3600.123))
    tab.goto(client.url)
    verdict = tab.locator("#verdict")
    send(tab, "Submit", source="h1", destinations="h4", mbps=45, path="s1, s2, s4", id="late")
    verdict.get_by_role("button", name="Book with a start at").click()
    expect(verdict).to_contain_text("late is scheduled")
    assert client.request("late")["starts_at"] == client.request("busy")["expires_at"]

    client.release("late")
    send(tab, "Submit", start_at="", id="slow")
    expect(verdict).to_contain_text("Rejected")
    tab.goto(f"{client.url}/#request/slow")
    tab.get_by_role("button", name="Try again").click()
    expect(verdict).to_contain_text("Would be rejected")
    verdict.get_by_role("button", name="Book with 39.96 Mbit/s").click()
    expect(verdict).to_contain_text("slow is admitted")

    client.amend("slow", {"mbps": 30})
    dialog = open_edit(tab, client, "busy")
    dialog.locator("[name=mbps]").fill("45")
    dialog.get_by_role("button", name="Save").click()
    dialog.get_by_role("button", name="Save with 20 Mbit/s").click()
    expect(tab.locator("#notice")).to_have_text("Changed.")
    assert [request["mbps"] for request in in_force(client)] == [20, 30]


def test_an_offered_end_burst_or_deadline_still_fits_when_it_is_taken(client, tab):
    tab.goto(client.url)
    verdict = tab.locator("#verdict")
    later = {"destinations": ["h2", "h3"], "start_at": time.time() + 900}
    client.submit(flow("later", mbps=50, avoid={"links": [["s1", "s3"]]}, **later))
    for offer, terms in [
        ("an end by", {"id": "short", "source": "h2", "destinations": "h3", "mbps": 9}),
        ("a burst of", {"id": "bursty", "source": "h4", "path": "", "burst_ms": 9000}),
    ]:
        send(tab, "Submit", **{"path": "s2, s3"} | terms)
        verdict.get_by_role("button", name=f"Book with {offer}").click()
        expect(verdict).to_contain_text(f"{terms['id']} is admitted")

    tab.reload()
    tab.get_by_label("A file by a deadline").check()
    soon = tab.evaluate("new Date(Date.now() + 9e5).toLocaleString('sv').slice(0, 16)")
    terms = {"source": "h1", "destinations": "h2", "megabytes": 20_000}
    send(tab, "Submit", **terms, deadline=soon.replace(" ", "T"))
    verdict.get_by_role("button", name="Book with a deadline of").click()
    expect(verdict).to_contain_text("is admitted")


def test_advice_names_the_controls_of_the_page(client, tab):
    client.submit(flow(name := "it's <b>`mine`"))
    finding = {"code": "foreign_rule", "message": "s1 has a rule; `sluice flows s1` shows it"}
    tab.route("**/v1/diagnosis", lambda route: route.fulfill(json={"findings": [finding]}))
    tab.goto(client.url)
    expect(tab.locator("#problems")).to_contain_text("the panel of s1 shows it")
    send(tab, "Preview", source="h3", destinations="h4", mbps=1, id="tcp")
    tab.get_by_label("Protocol").select_option("tcp")
    send(tab, "Preview")
    expect(tab.locator("#verdict")).to_contain_text("none is reserved; add one as Reverse")
    send(tab, "Submit", source="h1", destinations="h2")
    expect(tab.locator("#verdict")).to_contain_text(f"Rate under Edit in the panel of {name}")
    expect(tab.locator("#events")).to_contain_text("overlaps request")
    expect(tab.locator("main")).not_to_contain_text("`sluice")
    tab.locator("#verdict a").click()
    expect(tab.locator("#selection-title")).to_have_text(f"Request {name}")


def test_times_are_local_throughout(client, browser):
    with new_tab(browser, timezone_id="America/Los_Angeles") as tab:
        tab.goto(client.url)
        terms = {"source": "h1", "destinations": "h2", "mbps": 1, "duration_s": 3600}
        send(tab, "Submit", **terms, start_at="2100-01-31T09:00", id="plan")
        expect(tab.locator("#detail")).to_contain_text("is scheduled for 31 Jan 2100 09:00:00")
        start = datetime(2100, 1, 31, 17, tzinfo=UTC).timestamp()
        assert client.request("plan")["starts_at"] == start
        client.amend("plan", {"start_at": start + 60})
        expect(tab.locator("#events")).to_contain_text("amended to Start 31 Jan 2100 09:01:00")
        for text in "Start31 Jan 2100 09:01:00", "Duration3,600 s":
            expect(tab.locator("#detail")).to_contain_text(text)
        send(tab, "Preview", id="clash")
        expect(tab.locator("#verdict")).to_contain_text("until 31 Jan 2100 10:01:00")
        expect(tab.locator("main")).not_to_contain_text(re.compile(r"\dT\d\d:"))
        dialog = open_edit(tab, client, "plan")
        expect(dialog.locator("[name=start_at]")).to_have_value("2100-01-31T09:01")


def test_the_calendar_zooms_and_a_year_does_not_crush_tomorrow(client, tab):
    client.submit(flow("year", source="h3", duration_s=365 * DAY_S))
    client.submit(flow("tomorrow", start_at=time.time() + DAY_S, duration_s=3600))
    tab.goto(f"{client.url}/#link/s1/s2")
    expect(tab.locator("#upcoming td a")).to_have_text(["tomorrow"])

    def width():
        return tab.locator("#calendar [data-key=tomorrow] rect").bounding_box()["width"]

    first = width()
    assert first > 20
    tab.get_by_label("Show less time").click()
    assert width() == pytest.approx(3 * first, rel=0.05)
    tab.get_by_role("button", name="All", exact=True).click()
    assert width() < 10


def test_a_search_finds_any_state_and_the_url_keeps_it_with_the_order(client, tab):
    for n in 1, 2:
        client.submit(flow(f"night{n}", start_at=time.time() + n * DAY_S, duration_s=60))
    client.submit(flow("night3", mbps=999))
    tab.goto(client.url)
    ids = tab.locator("#requests td a")
    tab.get_by_label("Find on the map").fill("night")
    tab.keyboard.press("Enter")
    expect(ids).to_have_text(["night1", "night2", "night3"])
    for _ in range(2):
        tab.get_by_role("button", name="Id", exact=True).click()
    tab.get_by_label("State").select_option("scheduled")
    expect(ids).to_have_text(["night2", "night1"])
    ids.first.click()
    tab.reload()
    expect(ids).to_have_text(["night2", "night1"])
    expect(tab.get_by_label("Search requests")).to_have_value("night")
    expect(tab.locator("#selection-title")).to_have_text("Request night2")
