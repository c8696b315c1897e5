"""The staff page's views of the history, queues and gateways in Chromium, and the CSV exports."""

import csv
import time

import pytest
from playwright.sync_api import expect

from aisleway.analytics_messages import AnchorState, DeviceCount, FleetState, Occupancy, Queue
from aisleway.messages import Event, Position
from testbed.servers import wait_until
from tests.made_up_shop import FORMULA, MARKUP, SHOP, quarter
from tests.pages import request

_COLOUR_AT = """([id, x, y]) => {
    const canvas = document.getElementById(id), scale = Math.min((canvas.width - 56) / 40, (canvas.height - 96) / 20);
    const [column, row] = [canvas.width / 2 + (x - 20) * scale, 28 + (canvas.height - 96) / 2 - (y - 10) * scale];
    return [...canvas.getContext("2d").getImageData(column, row, 1, 1).data];
}"""


def is_red(page, canvas, x, y):
    red, _, blue, alpha = page.evaluate(_COLOUR_AT, [canvas, x, y])
    return alpha > 100 and red - blue > 80


@pytest.fixture
def served(serve):
    """Serve the shop with totals for the current quarter of an hour, and for one three days ago."""
    served, now = serve(SHOP), time.time() // 900 * 900
    served.add("shop", [quarter(now), quarter(now - 3 * 86_400)])
    return served


def test_a_period_has_its_heat_map_zone_table_and_export(served, page):
    page.goto(f"{served.url}#view=shoppers")
    page.get_by_label("Period").select_option("hour")
    expect(page.locator("#sum-visitors")).to_have_text("12")
    cells = [FORMULA, "10", "1 min 30 s", "5", MARKUP, "9", "45 s", "4", "Nobody's", "0", "–", "0"]
    expect(page.locator("#zones td")).to_have_text(cells)
    expect(page.locator("#flows")).to_contain_text(f"{MARKUP} → {FORMULA}")
    wait_until(lambda: is_red(page, "plan", 5, 11), "the heat", 30)
    assert not is_red(page, "plan", 5, 5)
    page.get_by_role("button", name="Visits").click()
    expect(page.locator("#zones td").first).to_have_text("Nobody's")

    page.get_by_label("Period").select_option("week")
    expect(page.locator("#sum-visitors")).to_have_text("24")
    expect(page.locator("#bars li")).to_have_count(7)
    page.get_by_text("Export CSV").click()
    with page.expect_download() as download:
        page.get_by_role("link", name="Zones", exact=True).click()
    with download.value.path().open(encoding="utf-8-sig", newline="") as file:
        visits = {row["zone"]: row["visits"] for row in csv.DictReader(file)}
    assert visits == {MARKUP: "18", f"'{FORMULA}": "20", "Nobody's": "0"}

    page.get_by_label("Period").select_option("dates")
    page.get_by_label("First day").fill("2999-01-01")
    expect(page.locator("#report-note")).to_contain_text("a period runs forwards")
    expect(page.locator("#sum-visitors")).to_have_text("–")


@pytest.mark.parametrize(("table", "rows"), [("footfall", 2), ("flows", 1), ("shelves", 1), ("heat", 2), ("visits", 1)])
def test_every_table_is_exported(served, table, rows):
    t = time.time() - 60
    served.add("shop", [Event("e", t, "exit", "@cart", MARKUP, start=t - 9, end=t, group="trolley")])
    status, body = request(f"{served.url}api/export/{table}.csv?site=shop&period=week")
    lines = list(csv.reader(body.decode("utf-8-sig").splitlines()))
    assert (status, len(lines) - 1, len(set(map(len, lines)))) == (200, rows, 1)
    assert not [cell for line in lines for cell in line if cell.startswith(("=", "@"))]


def test_queues_and_gateways_show_what_is_wrong(served, page):
    now = time.time() // 15 * 15
    anchors = {"door": AnchorState(2), "back": AnchorState(400, faults={"offline": f"the gateway {MARKUP} is offline"})}
    served.add(
        "shop",
        [
            Occupancy(now, DeviceCount(9, 2, 1), {}, {}, {FORMULA: Queue(6, 3, 75)}, [FORMULA]),
            Event("a", now, "queue_long", zone=FORMULA, detail=f"the queue at {MARKUP} is long"),
            FleetState(now, anchors, ["newcomer"]),
        ],
    )
    page.goto(served.url)
    expect(page.locator("[data-views=live] dd:not(:has(small))")).to_have_text(["9", "12", "2", "1", "1"])
    page.get_by_role("button", name="Queues").click()
    expect(page.locator(".till.over :is(h3, strong, b)")).to_have_text([FORMULA, "6", "1 min 15 s", "10"])
    expect(page.locator("#alerts")).to_contain_text(f"The queue at {MARKUP} is long")
    page.get_by_role("button", name="Gateways").click()
    expect(page.locator("#anchor-list b")).to_have_text(["newcomer", "back", "door"])
    expect(page.locator("#anchor-list")).to_contain_text(f"{MARKUP} is offline")
    wait_until(lambda: is_red(page, "dots", 39, 19), "the dead gateway on the plan", 30)
    assert not is_red(page, "dots", 1, 1)


def test_a_device_that_has_left_is_found_with_its_trail(served, page):
    start = time.time() // 5 * 5 - 600
    served.add("shop", [Position(start + s, "cart-7", "1", 2.0 + s, 5, 2.0, "Bay") for s in range(21)])
    served.add("shop", [Event("g", start + 50, "gone", "cart-7"), Position(start + 1200, "cart-8", "1", 9, 9, 2.0)])
    page.goto(served.url)
    expect(page.locator("#device-list .key.trolley")).to_have_count(1)
    page.get_by_role("searchbox").fill("Cart")
    expect(page.locator("#absent-list b")).to_have_text(["cart-7"])
    page.locator("#absent-list button").click()
    expect(page.locator("#tip")).to_contain_text("Last seen")
    assert any(is_red(page, "dots", 12, y) for y in (4.98, 5, 5.02))
    assert not is_red(page, "dots", 26, 5)
