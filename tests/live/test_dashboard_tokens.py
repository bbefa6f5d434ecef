"""The dashboard shows who is signed in, offers only what they may do, and forgets them."""

import pytest
from playwright.sync_api import expect

from sluice.client import Client
from tests.live.browser import flow, modelled

pytest_plugins = ["tests.live.chromium"]

WRITING = "Edit", "Release", "Submit"


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokens")
    for name in "writer", "reader", "red":
        (folder / name).touch(0o600)
        (folder / name).write_text(name * 8)
    (folder / "tenants.yaml").write_text("tenants: [{name: red, token_file: red}]")
    flags = f"--token-file={folder}/writer", f"--read-token-file={folder}/reader"
    with modelled(
        "mesh", folder, *flags, f"--tenants={folder}/tenants.yaml", token="writer" * 8
    ) as controller:
        Client(controller.url, token="red" * 8).submit(flow("reds-own"))
        controller.client.submit(flow("operators-own", source="h3"))
        yield controller


def sign_in(tab, name, who):
    tab.get_by_label("Token").fill(name * 8)
    tab.keyboard.press("Enter")
    expect(tab.locator("#who")).to_have_text(who)


def test_each_token_is_named_and_offered_only_what_it_may_do(mesh, tab):
    tab.goto(mesh.url)
    for name, who, changes, drains, requests in [
        ("writer", "Operator", True, True, ["reds-own", "operators-own"]),
        ("reader", "Read-only", False, False, ["reds-own", "operators-own"]),
        ("red", "Tenant red", True, False, ["reds-own"]),
    ]:
        sign_in(tab, name, who)
        expect(tab.locator("#requests td a")).to_have_text(requests)
        tab.locator("#requests td a").first.click()
        expect(tab.locator("#detail")).to_contain_text("Asked for")
        for button in WRITING:
            assert tab.get_by_role("button", name=button, exact=True).is_visible() == changes
        tab.locator("#fullest a").first.click()
        expect(tab.locator("#detail")).to_contain_text("Capacity")
        assert tab.get_by_role("button", name="Drain…").is_visible() == drains
        assert tab.get_by_text("only your own bookings").is_visible() == (name == "red")
        tab.get_by_role("button", name="Sign out").click()
        expect(tab.locator("#status")).to_have_text("This controller needs a token")
        assert "reds-own" not in tab.content() and tab.evaluate("sessionStorage.length") == 0


def test_a_revoked_token_leaves_nothing_on_screen(mesh, tab):
    tab.goto(mesh.url)
    sign_in(tab, "red", "Tenant red")
    expect(tab.locator("#requests")).to_contain_text("reds-own")
    (mesh.state / "red").write_text("new" * 8)
    try:
        mesh.client.reload()
        expect(tab.locator("#status")).to_have_text("The token is no longer valid")
        assert "reds-own" not in tab.content()
        sign_in(tab, "new", "Tenant red")
    finally:
        (mesh.state / "red").write_text("red" * 8)
        mesh.client.reload()
