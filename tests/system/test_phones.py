"""Tests phone links and phone surveys in a browser, against `aisleway serve` running as a process."""

import json
import signal
import time

import pytest
from playwright.sync_api import expect

from aisleway.files.recordings import read_recordings
from aisleway.site.folder import load_site, save_site
from aisleway.site.truth import load_truth, truth_path
from testbed.servers import LOOPBACK, free_port, wait_until
from tests.browsers import dot_pixels
from tests.pages import request
from tests.sensor_logger import batch, record
from tests.streams.live.room import room, scan

ANY_PORTS = ("--http-port", 0, "--mqtt-port", 0)


def push(link):
    now = time.time()
    body = batch(0, now, [record("bluetooth", now, **reading) for reading in scan(now)["readings"]], "app").payload
    assert request(f"{link}sensor-logger", body)[0] == 200
    return body


def test_staff_make_a_link_that_shows_one_device_on_a_port_that_has_nothing_else(tmp_path, launch, page, phone):
    save_site(room(), tmp_path / "room")
    serve = launch("serve", tmp_path / "room", *ANY_PORTS, "--phone-port", 0, "--data", tmp_path).wait_until_ready()
    page.goto(serve.page_url)
    expect(page.get_by_role("status")).to_have_text("Live")
    page.get_by_role("button", name="Phone link").click()
    page.get_by_placeholder("Device", exact=True).fill("Visitor 7")
    page.get_by_role("button", name="Make link").click()
    expect(page.locator("#link-url")).to_be_visible()
    wait_until(lambda: page.evaluate("document.getElementById('link-code').naturalWidth"), "the QR code")
    page.screenshot(path=tmp_path / "link.png")
    link = page.locator("#link-url").inner_text()
    other = json.loads(request(f"{serve.page_url}api/link?site=room&device=other")[1])["url"]

    phone.goto(link)
    wait_until(lambda: push(link) and push(other) and dot_pixels(phone), "my dot")
    expect(page.locator("#device-list b")).to_have_text(["other", "visitor 7"])
    assert json.loads(request(f"{link}state?device=other")[1])["position"]["device"] == "visitor 7"
    assert b'"sw"' not in request(f"{link}site")[1]

    root = serve.wait_for(r"phone links lead to (\S+)")[1]
    assert link.startswith(root)
    assert root != serve.page_url
    for path in ("", "metrics", "api/sites", "api/live?site=room", "api/link?site=room&device=other", "p/guess/state"):
        assert request(root + path)[0] == 404
    assert request(f"{root}sensor-logger", push(link))[0] == 404
    assert request(f"{link}survey/start", b'{"name": "walk"}')[0] == 403


def test_an_unsurveyed_mall_is_surveyed_through_a_lost_connection_and_a_crash(shared, tmp_path, launch, phone):
    arguments = ("serve", shared / "data/mall", *ANY_PORTS, "--data", tmp_path, "--phone-port", port := free_port())
    serve = launch(*arguments).wait_until_ready()
    assert "nothing can be located until a survey is calibrated" in serve.output
    link = json.loads(request(f"{serve.page_url}api/link?site=mall&device=installer&role=survey")[1])["url"]
    assert link.startswith(f"http://{LOOPBACK}:{port}/")
    phone.goto(serve.page_url)
    expect(phone.locator("#notice")).to_contain_text("until a survey is calibrated")
    phone.screenshot(path=tmp_path / "staff.png")
    phone.add_init_script("const now = Date.now; Date.now = () => now() + 3600e3")
    phone.goto(link)
    phone.get_by_label("Survey name").fill("first")
    phone.screenshot(path=tmp_path / "start.png")
    phone.get_by_role("button", name="Start survey").tap()
    expect(phone.get_by_role("status")).to_have_text("No readings")
    started, pushed, detail = time.time(), [push(link)], phone.locator("#detail")
    expect(phone.get_by_role("status")).to_have_text("Recording")

    size = phone.locator("#dots").bounding_box()

    def mark(dx, dy):
        phone.touchscreen.tap(size["width"] / 2 + dx, size["y"] + size["height"] / 2 - 20 + dy)

    mark(0, 0), mark(50, 0), mark(90, 90)
    phone.get_by_role("button", name="Undo").tap()
    expect(detail).to_have_text("2 marks · stored")
    phone.screenshot(path=tmp_path / "survey.png")
    serve.end(signal.SIGKILL)
    expect(phone.get_by_role("status")).to_have_text("Offline")
    phone.locator("#floors").get_by_text("F2").tap()
    mark(50, -40)
    expect(detail).to_have_text("3 marks · waiting to be sent")
    phone.screenshot(path=tmp_path / "offline.png")
    phone.goto("about:blank")
    marked = time.time()

    launch(*arguments).wait_until_ready()
    phone.goto(link)
    expect(detail).to_have_text("3 marks · stored")
    pushed.append(push(link))
    wait_until(lambda: (tmp_path / "surveys/mall/open/first.jsonl").read_text().count("messageId") == 2, "the batch")
    phone.get_by_role("button", name="Save").tap()
    expect(phone.locator("#headline")).to_have_text("Saved first")

    site, saved = load_site(shared / "data/mall"), tmp_path / "surveys/mall/first.jsonl.gz"
    assert [json.loads(message.payload) for message in read_recordings([saved])] == list(map(json.loads, pushed))
    truth = load_truth(truth_path(saved), site)
    assert [(row.device, row.floor) for row in truth] == [("installer", floor) for floor in ("B1", "B1", "F2")]
    assert all(started - 1 < row.t < marked + 1 for row in truth)
    left, bottom, right, top = site.floors[0].plan.outline.bounds
    x, y, m_per_px = (left + right) / 2, (bottom + top) / 2, (right - left) / (390 - 56)
    expected = [x, y, x + 50 * m_per_px, y, x + 50 * m_per_px, y + 40 * m_per_px]
    assert [value for row in truth for value in (row.x, row.y)] == pytest.approx(expected, abs=1.5)
