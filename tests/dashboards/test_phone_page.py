"""The visitor's page in Chromium at a phone's size, with positions put straight into the live state."""

import re
import socket
import statistics
import threading
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect
from shapely import LineString, box

from aisleway.messages import Position
from aisleway.site.folder import load_site
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Floor, Site
from dashboards.live_state import LiveState
from dashboards.phone_links import Grant, PhoneLinks
from dashboards.phone_routes import PhoneRoutes, PhoneSite
from dashboards.web import WebServer
from testbed.servers import LOOPBACK, wait_until
from tests.browsers import dot_pixels

MARKUP = '<img src="x" onerror="throw 1">'
OUTLINE = Feature("outline", box(0, 0, 40, 20))
GROUND = (OUTLINE, Feature("obstacle", box(19, 0, 21, 15)), Feature("zone", box(30, 0, 40, 5), "Café"))
SHOP = Site(
    "shop",
    (
        Floor("1", Plan((*GROUND, Feature("zone", box(0, 16, 4, 20), "Lift")))),
        Floor("2", Plan((OUTLINE, Feature("zone", box(0, 0, 9, 9), MARKUP)))),
    ),
)


@pytest.fixture
def serve():
    def start(site):
        live_state, links = LiveState([site.id]), PhoneLinks(None)
        listener = socket.create_server((LOOPBACK, 0))
        url = f"http://{LOOPBACK}:{listener.getsockname()[1]}/p/{links.token(Grant(site.id, 'me', 'guide'))}/"
        routes = PhoneRoutes([PhoneSite(site, True, None)], links, live_state, lambda: "ready", None)
        server = WebServer(routes.make_app(), listener)
        thread = threading.Thread(target=server.run)
        thread.start()
        stack.callback(lambda: (server.stop(), thread.join()))

        def put(x, y, floor="1", device="me"):
            """Add a position dated in the future, so that a slow test does not see its dot turn grey."""
            live_state.add(site.id, [Position(time.time() + 600, device, floor, x, y, 2.0)])

        return SimpleNamespace(url=url, put=put)

    with ExitStack() as stack:
        yield start


def wait_for_dot(phone, dx=0, dy=0):
    """Wait until the only dot is (dx, dy) pixels from the middle of the map."""
    size = phone.locator("#dots").bounding_box()
    wanted = pytest.approx((size["width"] / 2 + dx, size["height"] / 2 + dy), abs=3)
    wait_until(lambda: tuple(map(statistics.fmean, zip(*dot_pixels(phone), strict=True))) == wanted, "the dot", 30)


def touch(phone, *moments):
    """Perform a gesture, in which each of `moments` lists where every finger is.

    The fingers rest before they lift, because a tap after a fling would only stop the fling.
    """
    session = phone.context.new_cdp_session(phone)
    for i, fingers in enumerate((*moments, [])):
        kind = "touchMove" if i and fingers else "touchStart" if fingers else "touchEnd"
        points = [{"x": x, "y": y, "id": finger} for finger, (x, y) in enumerate(fingers)]
        if not fingers:
            phone.wait_for_timeout(200)
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})


def go_to(phone, typed):
    phone.get_by_role("searchbox").fill(typed)
    phone.locator("#results button").first.tap()


def route_of(phone):
    with phone.expect_response(re.compile(r"state\?to=")) as answer:
        pass
    return answer.value.json()["directions"]


def test_the_map_follows_my_dot_alone_until_it_is_dragged(serve, phone):
    served = serve(SHOP)
    served.put(12, 12, device="somebody-else")
    phone.goto(served.url.rstrip("/"))
    expect(phone.locator("#headline")).to_have_text("Looking for you…")
    assert not dot_pixels(phone)
    served.put(10, 10)
    wait_for_dot(phone)
    served.put(30, 5, "2")
    expect(phone.locator("#floors [aria-pressed=true]")).to_have_text("2")
    wait_for_dot(phone)

    touch(phone, [(150, 400), (200, 400)], [(150, 400), (250, 400)])
    wait_for_dot(phone)
    touch(phone, [(100, 400)], [(100, 450)])
    wait_for_dot(phone, dy=50)
    served.put(33, 5, "2")
    wait_for_dot(phone, dx=3 * 2 * 390 / 45, dy=50)  # The pinch has doubled a scale of 45 m to the screen.
    phone.get_by_label("Follow me").tap()
    wait_for_dot(phone)


def test_the_route_goes_round_the_shelf_shortens_and_ends(serve, phone):
    served, requests = serve(SHOP), []
    phone.on("request", lambda request: requests.append(request.url))
    served.put(10, 2)
    phone.goto(served.url)
    go_to(phone, "cafe")
    expect(phone.locator("#detail")).to_have_text(re.compile(r"^3\d m · "))
    assert not LineString(route_of(phone)["line"]).intersects(box(19, 0, 21, 15))
    phone.reload()
    served.put(30, 12)
    expect(phone.locator("#detail")).to_have_text(re.compile(r"^[789] m"))
    served.put(33, 3)
    expect(phone.locator("#detail")).to_have_text("You have arrived.")

    go_to(phone, "onerror")
    expect(phone.locator("#headline")).to_have_text(MARKUP)
    expect(phone.locator("#detail")).to_contain_text("m to Lift, then go to floor 2")
    phone.context.set_offline(True)
    expect(phone.get_by_role("status")).to_have_text("Offline")
    assert all(url.startswith(f"http://{LOOPBACK}:") for url in requests)


def test_a_shop_of_the_real_mall_is_found_and_the_route_is_drawn(serve, phone, shared, tmp_path):
    served = serve(load_site(shared / "data/mall"))
    served.put(207, 100, "F2")
    phone.goto(served.url)
    phone.get_by_role("searchbox").fill("le")
    phone.screenshot(path=tmp_path / "search.png")
    go_to(phone, "levis")
    expect(phone.locator("#detail")).to_contain_text(" m · ")
    count_route = """() => {
        const { data } = dots.getContext("2d").getImageData(0, 0, dots.width, dots.height);
        return new Uint32Array(data.buffer).filter((pixel) => pixel === 0xffff8c5b).length;
    }"""
    wait_until(lambda: phone.evaluate(count_route) > 200, "the route's line", 30)
    phone.screenshot(path=tmp_path / "route.png")
    assert phone.evaluate("document.documentElement.scrollWidth") == 390
