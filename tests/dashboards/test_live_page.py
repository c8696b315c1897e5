"""The staff page's Live view in Chromium, and which origins may open its feed."""

import asyncio
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import aiohttp
import pytest
from playwright.sync_api import expect
from shapely import box

from aisleway.analytics_messages import DeviceCount, Occupancy, Queue
from aisleway.messages import Event, Position
from aisleway.site.folder import load_site
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Floor, Site
from testbed.servers import wait_until
from tests.browsers import dot_pixels

MARKUP = '<img src="x" onerror="throw 1">'
PLAN = Plan((Feature("outline", box(0, 0, 40, 20)), Feature("zone", box(0, 0, 20, 20), MARKUP)))
SHOP = Site("shop", (Floor("1", PLAN),))


def at(device, x, y, floor="1", zone=None, age_s=0):
    """Return a position dated in the future, so that a slow test does not see its dot turn grey as silent."""
    return Position(time.time() + 600 - age_s, device, floor, x, y, 2.0, zone)


def centroid(pixels):
    return tuple(statistics.fmean(axis) for axis in zip(*pixels, strict=True)) if pixels else None


def test_a_dot_is_drawn_at_its_place_moves_and_goes(serve, page):
    served = serve(SHOP)
    served.live_state.add("shop", [at("cart", 20, 10)])
    page.goto(served.url)
    expect(page.locator("#learning")).to_be_visible()
    width, height = (page.locator("#dots").bounding_box()[side] for side in ("width", "height"))
    wait_until(lambda: page.locator("#dots").get_attribute("height") == f"{height:.0f}", "the plan to make room")
    x, y = wait_until(lambda: centroid(dot_pixels(page)), "the dot")
    assert x == pytest.approx(width / 2, abs=2)

    served.live_state.add("shop", [at("cart", 30, 15)])
    px_per_m = min((width - 56) / 40, (height - 96) / 20)
    north_east = pytest.approx((x + 10 * px_per_m, y - 5 * px_per_m), abs=2)
    wait_until(lambda: centroid(dot_pixels(page)) == north_east, "the dot to arrive", 30)

    served.live_state.add("shop", [at("cart", 30, 15, age_s=620)])
    expect(page.locator("#device-list")).to_contain_text("silent for 2")
    served.live_state.add("shop", [Event("gone/cart", time.time(), "gone", device="cart"), at("bag", 99, 99)])
    expect(page.locator("#device-list b")).to_have_text(["bag"])
    assert not dot_pixels(page)


def test_ids_and_names_stay_text(serve, page):
    served = serve(Site(f"a&b#{MARKUP}", (Floor("1", PLAN), Floor(MARKUP, PLAN)), name=MARKUP))
    counts = Occupancy(0, DeviceCount(1, 0, 0), {}, {MARKUP: DeviceCount(1, 0, 0)}, {MARKUP: Queue(1, 5)}, [])
    served.live_state.add(f"a&b#{MARKUP}", [at(MARKUP, 5, 5, MARKUP, MARKUP), counts])
    page.goto(served.url)
    page.locator("#device-list button").click()
    for place in (
        "#site",
        "#floors [aria-pressed=true]",
        "#device-list b",
        ".where",
        "#busiest",
        "#now-till",
        "#tip b",
    ):
        expect(page.locator(place)).to_contain_text(MARKUP)
    assert page.locator("img[onerror]").count() == 0


def test_sites_and_the_floors_of_a_real_mall_can_be_switched(serve, page, shared):
    served = serve(load_site(shared / "data/office"), load_site(shared / "data/mall"))
    served.live_state.add("office", [at("tag", 5, 5)])
    served.live_state.add("mall", [at("phone", 100, 100, "F2")])
    page.goto(served.url)
    expect(page.locator("#device-list b")).to_have_text(["tag"])
    page.get_by_label("Site").select_option("mall")
    expect(page.locator("#floors button")).to_have_text(["B1", "F1", "F2", "F3", "F4"])
    expect(page.locator("#device-list b")).to_have_text(["phone"])
    assert not dot_pixels(page)
    page.locator("#floors").get_by_text("F2").click()
    wait_until(lambda: dot_pixels(page), "the dot", 30)
    page.reload()
    expect(page.locator("#floors [aria-pressed=true]")).to_have_text("F2")


def test_one_of_2000_devices_can_be_found(serve, page):
    served = serve(SHOP)
    served.live_state.add("shop", [at(f"cart-{i}", i % 50 * 0.8, i // 50 * 0.5) for i in range(2000)])
    page.goto(served.url)
    expect(page.locator("#list-note")).to_contain_text("800 more")
    page.get_by_role("searchbox").fill("CART-1999")
    expect(page.locator("#device-list b")).to_have_text(["cart-1999"])


def test_the_page_reports_a_lost_broker_and_reconnects_to_a_restarted_server(serve, page):
    served = serve(SHOP)
    served.live_state.add("shop", [at("cart", 20, 10)])
    page.goto(served.url)
    status = page.get_by_role("status")
    expect(status).to_have_text("Live")
    served.health = "no_broker"
    expect(status).to_have_text("No broker")
    served.stop()
    expect(status).to_have_text("Offline")
    serve(replace(SHOP, floors=(Floor("1", PLAN), Floor("2", Plan()))), port=served.port)
    expect(status).to_have_text("Live")
    expect(page.locator("#floors button")).to_have_text(["1", "2"])
    expect(page.locator("#count")).to_have_text("0")


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 101),
        ({"Host": "localhost:8080", "Origin": "http://localhost:8080"}, 101),
        ({"Host": "tracking.example", "Origin": "https://tracking.example"}, 101),
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:8080", "Origin": "http://localhost:3000"}, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
    ],
)
def test_only_the_pages_own_origin_gets_the_feed(serve, headers, status):
    async def handshake(url):
        async with aiohttp.ClientSession() as session:
            try:
                async with session.ws_connect(url, headers=headers):
                    return 101
            except aiohttp.WSServerHandshakeError as error:
                return error.status

    # Playwright keeps an event loop in this thread.
    with ThreadPoolExecutor() as pool:
        assert pool.submit(asyncio.run, handshake(f"{serve(SHOP).url}api/live?site=shop")).result() == status
