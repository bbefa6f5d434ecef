"""Driving the dashboard in a browser, and a controller whose switches are models."""

import json
from collections import Counter
from contextlib import contextmanager

from playwright.sync_api import expect

from sluice.client import Client
from sluice.networks import load_network
from tests.live.harness import ControllerProcess
from tests.live.model_switches import model_switches
from tests.waiting import wait_for

DESKTOP = {"viewport": {"width": 1440, "height": 900}}
PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}

expect.set_options(timeout=20_000)


@contextmanager
def new_tab(browser, **options):
    """A page that fails the test on a script error or a breach of its security policy."""
    faults = []
    with browser.new_context(**DESKTOP | options) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        page.on("dialog", lambda box: box.accept() if box.type == "confirm" else faults.append(box))
        yield page
        page.unroute_all(behavior="ignoreErrors")
    assert not faults


@contextmanager
def modelled(example, folder, *flags, token=None):
    """A controller with an example's switches and links, and the host hN on the Nth switch."""
    network = load_network(example).model_dump(mode="json", include={"switches", "links"})
    cables = Counter(link[end] for link in network["links"] for end in "ab")
    network["hosts"] = [
        {
            "name": f"h{n}",
            "switch": name,
            "port": cables[name] + 1,
            "mac": f"02:00:00:00:00:{n:02x}",
        }
        for n, name in enumerate((switch["name"] for switch in network["switches"]), 1)
    ]
    (path := folder / "network.json").write_text(json.dumps(network))
    with (
        ControllerProcess(folder, path, "--policy=shortest", *flags) as controller,
        model_switches(controller.openflow[1], path, folder),
    ):
        controller.client = Client(controller.url, token=token)
        counts = {"ready": True, "links": len(network["links"]), "hosts": len(network["hosts"])}
        wait_for(lambda: counts.items() <= controller.client.health().items(), 60, "discovery")
        yield controller


def release_all(client):
    for view in list(client.requests(in_force=True)):
        client.release(view["id"])


def flow(name, **terms):
    return {"id": name, "source": "h1", "destinations": ["h2"], "mbps": 1, **terms}


def send(tab, button, **fields):
    """Fill some fields of the form for a new request, and press one of its buttons."""
    for name, value in fields.items():
        field = tab.locator(f"#request [name='{name}']")
        if field.is_hidden():
            tab.locator("#request summary").click()
        field.fill(str(value))
    tab.get_by_role("button", name=button, exact=True).click()


def hold(tab, url, method):
    """Keep the page's next such call waiting. Gives a function that waits for it and returns it."""
    held = []

    def take(route):
        if route.request.method == method and not held:
            held.append(route)
        else:
            route.fallback()

    tab.route(url, take)
    # Playwright runs handlers only while it is being called.
    return lambda: wait_for(lambda: tab.title() and held, 20, f"a {method} to {url}")[0]
