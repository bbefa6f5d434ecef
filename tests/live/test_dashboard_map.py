"""The parts of the dashboard's map can be told apart and reached: by touch, by keys and by name."""

import pytest
from playwright.sync_api import expect

from ryu_apps.observe.layout import Shape, lay_out
from sluice.networks import load_network
from tests.live.browser import PHONE, flow, modelled, new_tab, release_all, send

pytest_plugins = ["tests.live.chromium"]

#: By each link's hash, the point of it on the screen that is furthest from all else, and how far.
CLEAREST_POINTS = """() => {
  const wires = [...document.querySelectorAll(".wire")].map((wire) => {
    const line = wire.querySelector(".core");
    const at = (share) => line.getPointAtLength(share * line.getTotalLength());
    const onScreen = (_, i) => at(i / 100).matrixTransform(line.getScreenCTM());
    const points = Array.from({ length: 101 }, onScreen);
    return { hash: wire.dataset.hash, points: points.map(({ x, y }) => ({ x, y })) };
  });
  const ends = wires.flatMap(({ points }) => [points[0], points[100]]);
  const gap = (p, all) => Math.min(...all.map((q) => Math.hypot(p.x - q.x, p.y - q.y)));
  return wires.map(({ hash, points }) => {
    const others = wires.filter((other) => other.hash !== hash).flatMap((other) => other.points);
    const room = (p) => Math.min(gap(p, others), gap(p, ends) - 9);
    const found = points.filter((_, i) => i % 5 === 0).map((p) => ({ ...p, hash, room: room(p) }));
    return found.sort((a, b) => b.room - a.room)[0];
  });
}"""
#: The parts that no run of arrow keys leads to from the first step.
OUT_OF_ARROWS_REACH = """async () => {
  const { neighbour } = await import("/static/cursor.js");
  const { mapParts } = await import("/static/map.js");
  const ways = [[1, 0], [-1, 0], [0, 1], [0, -1]];
  const reached = new Set([neighbour(null, [1, 0])]);
  for (const part of reached) for (const way of ways) reached.add(neighbour(part, way));
  return mapParts().filter((part) => !reached.has(part)).map(({ hash }) => hash);
}"""


@pytest.fixture(scope="module")
def geant(tmp_path_factory):
    with modelled("geant", tmp_path_factory.mktemp("map")) as controller:
        yield controller


def show_network(tab, controller, switches, links, hosts, down=(), positions=None):
    """Have the page read another network. `hosts` gives each one's switch."""
    seen = controller.client.topology()
    a_switch, a_link, a_host = (seen[kind][0] for kind in ("switches", "links", "hosts"))
    seen["switches"] = [{**a_switch, "name": name} for name in switches]
    seen["hosts"] = [{**a_host, "name": name, "switch": on} for name, on in hosts.items()]
    seen["links"] = [
        {**a_link, "a": a, "b": b, "status": "down" if (a, b) in down else "up"} for a, b in links
    ]
    layout = lay_out(Shape(tuple(switches), frozenset(links), frozenset(hosts.values())))
    layout["positions"] = positions or layout["positions"]
    tab.route("**/v1/topology", lambda route: route.fulfill(json=seen))
    tab.route("**/v1/layout", lambda route: route.fulfill(json=layout))
    tab.goto(controller.url)
    expect(tab.locator(".wire")).to_have_count(len(links))


def show_example(tab, controller, example):
    network = load_network(example)
    switches, links = [s.name for s in network.switches], [(k.a, k.b) for k in network.links]
    show_network(tab, controller, switches, links, {h.name: h.switch for h in network.hosts})
    return len(switches) + len(links) + len(network.hosts)


def test_on_a_phone_the_nearest_link_wins_and_answers_come_into_view(geant, browser):
    with new_tab(browser, **PHONE) as tab:
        tab.goto(geant.url)
        expect(tab.locator(".wire")).to_have_count(58)
        expect(tab.locator("#status")).to_have_text("Live")
        tab.locator("#map").tap()
        expect(tab.locator("#selection-title")).to_be_in_viewport(ratio=1)
        expect(tab.locator("#map")).to_be_in_viewport(ratio=1)
        clear = [point for point in tab.evaluate(CLEAREST_POINTS) if point["room"] > 2.5]
        assert len(clear) > 40
        for point in clear[::2]:
            tab.touchscreen.tap(point["x"], point["y"])
            expect(tab.locator(".wire[aria-pressed=true]")).to_have_attribute(
                "data-hash", point["hash"]
            )
        tab.get_by_role("button", name="Close").tap()
        for mbps, answer in (999, "Rejected"), (1, "is admitted"):
            send(tab, "Submit", source="h1", destinations="h2", mbps=mbps)
            expect(tab.locator("#verdict")).to_contain_text(answer)
            expect(tab.locator("#verdict")).to_be_in_viewport(ratio=0.99)
        expect(tab.locator("#selection-title")).to_be_in_viewport(ratio=1)
        verdict, sheet = (tab.locator(one).bounding_box() for one in ("#verdict", "#selection"))
        assert verdict["y"] + verdict["height"] <= sheet["y"]
        assert tab.evaluate("document.documentElement.scrollWidth") == 390
    release_all(geant.client)


def test_the_fullest_links_show_how_full_they_are(geant, tab):
    seen = geant.client.topology()
    host_at = {host["switch"]: host["name"] for host in seen["hosts"]}
    for link, mbps in zip(seen["links"], [45, 49.99, 46, 50, 48, 47, 49], strict=False):
        a, b = link["a"], link["b"]
        ends = {"source": host_at[a], "destinations": [host_at[b]]}
        assert geant.client.submit(flow(a + b, mbps=mbps, path=[a, b], **ends))["state"] == "active"
    tab.goto(geant.url)
    shares = ["100%", "99%", "98%", "96%", "94%", "92%", "90%"]
    expect(tab.locator("#fullest td:nth-child(2)")).to_have_text(shares)
    expect(tab.locator("#fullest td:nth-child(3)").nth(1)).to_have_text("49.99 of 50")
    expect(tab.locator("#map .load")).to_have_count(7)
    assert set(tab.locator("#map .load").all_text_contents()) == set(shares)
    expect(tab.locator("#map .full")).to_have_text("100%")
    release_all(geant.client)


def test_a_search_puts_first_what_was_meant(geant, tab):
    names = ["s1", "s2", "s3", "s12", "s1-s3", "Zürich", "York", "New_York", "Chicago", "CH"]
    links = [("s12", "s2"), ("s1", "s12"), ("s1", "s2"), ("s3", "s1"), ("York", "New_York")]
    show_network(tab, geant, names, links, {"h1": "s1"})
    for text, meant in {
        "s1-s2": "Link s1 – s2",
        "s1 > s3": "Link s1 – s3",
        "s2→s1": "Link s1 – s2",
        "s1-s3": "Switch s1-s3",
        "link s2 s12": "Link s12 – s2",
        "New York": "Switch New_York",
        "ch": "Switch CH",
        "chi": "Switch Chicago",
        "zurich": "Switch Zürich",
        "10.0.0.1": "Host h1 10.0.0.1",
    }.items():
        tab.get_by_label("Find on the map").fill(text)
        expect(tab.locator("#found li").first).to_have_text(meant)


@pytest.mark.parametrize("example", ["mesh", "fattree", "geant"])
def test_the_keyboard_reaches_the_map_at_once_and_every_part_of_it(geant, tab, example):
    parts = show_example(tab, geant, example)
    for key in "Tab", "Enter":
        tab.keyboard.press(key)
    expect(tab.locator("#map")).to_be_focused()
    assert tab.evaluate(OUT_OF_ARROWS_REACH) == []
    if example == "mesh":
        toured = set()
        for _ in range(parts):
            tab.keyboard.press("PageDown")
            toured.add(tab.locator("[data-cursor]").get_attribute("data-hash"))
        assert len(toured) == parts


def test_where_links_must_cross_a_mark_is_on_one_alone(geant, tab):
    corners = {"a": [0, 0], "b": [3, 3], "c": [0, 3], "d": [3, 0]}
    hosts = {f"h{n}": "a" for n in (1, 2, 3)}
    show_network(tab, geant, corners, [("a", "b"), ("c", "d")], hosts, [("a", "b")], corners)
    mark, other = (
        tab.locator(one).bounding_box() for one in (".wire circle", ".use0:not(.down) .core")
    )
    centres = [box["x"] + box["width"] / 2 for box in (mark, other)]
    assert abs(centres[0] - centres[1]) > mark["width"]
    assert tab.evaluate(OUT_OF_ARROWS_REACH) == []
    tab.goto(f"{geant.url}/#switch/a")
    expect(tab.locator("#selection-title")).to_have_text("Switch a")
    for _ in hosts:
        tab.locator("#map").press("ArrowDown")
    expect(tab.locator("[data-cursor]")).to_contain_text("Host h3")
