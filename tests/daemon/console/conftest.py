import pytest
from playwright.sync_api import sync_playwright

from support.processes import program


@pytest.fixture(scope="module")
def browser():
    chromium = program("chromium", "chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def open_page(browser, cleanup):
    """Each page keeps every error, and every address that it asks for."""

    def opened(width=1366, height=768, **options):
        page = cleanup(browser.new_page(viewport={"width": width, "height": height}, **options))
        page.errors, page.urls = [], set()
        page.on("console", lambda message: page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(error.stack))
        page.on("request", lambda request: page.urls.add(request.url))
        return page

    return opened


@pytest.fixture
def page(open_page):
    return open_page()
