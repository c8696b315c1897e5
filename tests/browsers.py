"""Fixtures that open pages in the system's Chromium, headless."""

import pytest

from testbed.servers import find_program, skipping_if_missing

_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]

_DOT_PIXELS = """() => {
    const canvas = document.getElementById("dots");
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const found = [];
    for (let i = 0; i < data.length; i += 4)
        if (data[i + 3] === 255 && data[i] < 60 && data[i + 2] > 200) found.push(i / 4);
    return [canvas.width, found];
}"""


def dot_pixels(page):
    """Return the (column, row) of every pixel that has the solid blue of a device's dot."""
    width, found = page.evaluate(_DOT_PIXELS)
    return {(index % width, index // width) for index in found}


@pytest.fixture(scope="module")
def browser():
    with skipping_if_missing():
        program = find_program("chromium", "chromium-browser", "google-chrome")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=_FLAGS)


@pytest.fixture
def page(browser):
    """Provide a browser page of a desktop's size."""
    yield from _watched_page(browser, viewport={"width": 1360, "height": 780})


@pytest.fixture
def phone(browser):
    """Provide a browser page of a phone's size, with a touch screen."""
    yield from _watched_page(browser, viewport={"width": 390, "height": 760}, is_mobile=True, has_touch=True)


def _watched_page(browser, **device):
    """Yield a new page, and fail the test afterwards if any of its scripts raised an error."""
    with browser.new_context(**device) as context:
        page, errors = context.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
    assert not errors
