"""The fixtures for headless Chromium. A test module names this in its `pytest_plugins`."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.live.browser import new_tab

# Playwright adds --no-sandbox where `chromium_sandbox` is false.
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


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
    with new_tab(browser) as page:
        yield page
