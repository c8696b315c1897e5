"""Checks that no name is ever interpreted as markup, a path, an MQTT wildcard or a spreadsheet formula."""

import csv
import json
import threading
import time
from urllib.parse import unquote, urlencode

from msgspec import to_builtins
from playwright.sync_api import expect
from shapely import box

from aisleway.analytics_messages import AnchorState, FleetState
from aisleway.messages import Event
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Anchor, Floor, Site, ZoneRule
from dashboards.history.exports import csv_chunks
from streams.live.options import ServeOptions
from streams.live.service import Service
from testbed.servers import LOOPBACK, wait_until
from tests.made_up_shop import MARKUP, quarter
from tests.pages import request
from tests.streams.live.room import CORNERS, scan

SITE, DEVICE = (f"../+/#%2f{MARKUP}{kind}" for kind in ("site", "device"))
FLOOR, ZONE, ANCHOR, WAITING = (f"{MARKUP}{kind}" for kind in ("floor", "zone", "anchor", "waiting"))
IN_TOPIC = f"..%2F%2B%2F%23%252f{MARKUP}"


def test_names_stay_text_in_topics_in_file_names_and_in_every_view_of_both_pages(tmp_path, join, page):
    plan = Plan((Feature("outline", box(0, 0, 12, 12)), Feature("zone", box(0, 0, 12, 12), ZONE)))
    anchors = tuple(Anchor(name, x, y, FLOOR) for name, (x, y) in (CORNERS | {ANCHOR: (6, 6)}).items())
    floors = (Floor(FLOOR, plan), Floor("2", Plan()))
    site = Site(SITE, floors, anchors, name=f"{MARKUP}name", zone_rules=(ZoneRule(ZONE, "till", 3),))
    stop = threading.Event()

    def shows(*texts):
        for text in texts:
            expect(page.locator("body")).to_contain_text(text, use_inner_text=True)
        assert page.locator("img[onerror]").count() == 0

    def link_for(role):
        query = urlencode({"site": SITE, "device": DEVICE, "role": role})
        return json.loads(request(f"{service.page_url}api/link?{query}")[1])["url"]

    def look():
        peer = join(str(service.broker_address))

        def is_tracked():
            peer.publish(f"aisleway/{IN_TOPIC}site/scan/{IN_TOPIC}device", scan(time.time()))
            return peer.payloads(f"aisleway/{IN_TOPIC}site/position/{IN_TOPIC}device")

        assert wait_until(is_tracked, "a position")[0]["device"] == DEVICE
        alert = Event("alert", time.time(), "queue_long", zone=ZONE, detail=f"{MARKUP}alert")
        service.history.add(SITE, [alert, quarter(time.time() // 900 * 900 - 900)])
        service.history.flush()
        fleet = FleetState(time.time(), {ANCHOR: AnchorState(9, None, {"deaf": f"{MARKUP}fault"})}, [WAITING])
        page.route(
            "**/api/status?*", lambda route: route.fulfill(json=route.fetch().json() | {"fleet": to_builtins(fleet)})
        )
        page.goto(service.page_url)
        is_tracked()
        shows(f"{MARKUP}name", FLOOR, DEVICE, ZONE, alert.detail)
        for view, texts in (("Queues", [ZONE]), ("Gateways", [ANCHOR, WAITING]), ("Set up", [WAITING, FLOOR])):
            page.locator("#views").get_by_text(view).click()
            shows(*texts)
        page.locator("#views").get_by_text("Shoppers").click()
        page.get_by_label("Period").select_option("hour")
        shows(ZONE, f"{MARKUP} →")

        assert request(f"{link_for('survey')}survey/start", b'{"name": "walk"}')[0] == 200
        page.unroute_all(behavior="ignoreErrors")
        page.goto(link_for("guide"))
        page.get_by_role("searchbox").fill("img")
        shows(ZONE, FLOOR)
        stop.set()

    with Service([site], ServeOptions(LOOPBACK, 0, 0, data=tmp_path / "data")) as service:
        service.run(stop, look)
    assert [path.name for path in tmp_path.iterdir()] == ["data"]
    stems = {
        path.name.removesuffix(end) for end in (".sqlite", ".checkpoint") for path in tmp_path.glob(f"data/*{end}")
    }
    [survey] = tmp_path.glob("data/surveys/*/open/walk.survey")
    assert [unquote(stem) for stem in stems | {survey.parts[-3]}] == [SITE]


def test_names_stay_text_in_csv_whichever_separator_the_spreadsheet_uses():
    names = ["=1+1", " +1", "-1+1", "@sum(1)", "\t=1", "Dairy;=1+1", 'a,"b";"=1', "two\n=1", "Fruit - veg"]
    text = b"".join(csv_chunks([("zone", name, -1.5) for name in names])).decode("utf-8-sig")
    for separator in ",;\t":
        cells = [cell for row in csv.reader(text.splitlines(keepends=True), delimiter=separator) for cell in row]
        assert {cell.strip() for cell in cells if cell.lstrip(' \t"').startswith(tuple("=+-@"))} <= {"-1.5"}
    assert text.endswith("zone,Fruit - veg,-1.5\r\n")
