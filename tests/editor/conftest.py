"""One server for all of these tests, and a fresh page for each."""

import shutil

import pytest

from tests.editor.driving import Editor
from tests.server.running import serving

# Without these, Chromium calls on its makers at each start.
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


@pytest.fixture(scope="session")
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    return path or pytest.skip("the editor's tests need chromium on PATH")


@pytest.fixture(scope="module")
def blank_tab(chromium):
    """It keeps a window open, since a new one takes Chromium over a second.

    Playwright holds this thread's event loop, so it must not outlast these tests.
    """
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        yield browser.new_context(viewport={"width": 1400, "height": 900}).new_page()


@pytest.fixture(scope="session")
def server(chromium):
    with serving() as running:
        yield running


@pytest.fixture
def unopened(blank_tab):
    """An editor that has yet to visit a server. Its page may not fail, or call on another host."""
    window = blank_tab.context
    editor = Editor(window.new_page())
    yield editor
    for tab in set(window.pages) - {blank_tab}:
        tab.close()
    for origin in editor.visited:
        stored = {"origin": origin, "storageTypes": "local_storage"}
        window.new_cdp_session(blank_tab).send("Storage.clearDataForOrigin", stored)
    assert editor.mishaps == []


@pytest.fixture
def editor(unopened, server):
    return unopened.visit(server)
