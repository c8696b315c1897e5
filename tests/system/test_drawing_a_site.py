"""Goes from an empty site to a tracked device, using only the staff page's editor."""

import subprocess
import time

import pytest
from matplotlib.figure import Figure
from playwright.sync_api import expect

from aisleway.site.folder import load_site
from aisleway.site.records import ZoneRule
from testbed.processes import AISLEWAY
from testbed.servers import free_port, wait_until
from tests.pages import request

GATEWAYS = {"gw-door": (2, 2), "gw-back": (20, 18), "gw-<b>till": (38, 2)}


def draw_picture(path):
    """Write a picture of a floor plan that is 40 by 20 m and has one shelf."""
    figure = Figure(figsize=(8, 4))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 40), ylim=(0, 20))
    axes.plot([1, 39, 39, 1, 1], [1, 1, 19, 19, 1], "k", [10, 11, 11, 10, 10], [8, 8, 16, 16, 8], "k")
    axes.text(26, 15, "FLOOR PLAN")
    figure.savefig(path)


def test_a_new_user_draws_a_site_that_passes_check_and_is_served_at_once(launch, page, join, tmp_path):
    folder, phone_port = tmp_path / "Corner", free_port()
    subprocess.run([*AISLEWAY, "init", folder], check=True)
    server = launch("serve", folder, "--http-port", 0, "--mqtt-port", 0, "--phone-port", phone_port, "--data", "state")
    peer = join(server.wait_until_ready().broker_url)
    for name in GATEWAYS:
        peer.publish(f"aisleway/corner/scan/{name}", {"t": time.time(), "readings": [], "gateway": True})
    for path in ("site", "report", "status", "trail", "export/visits.csv"):
        assert request(f"http://127.0.0.1:{phone_port}/api/{path}?site=corner")[0] == 404

    def on_screen(x, y):
        """Return the screen position of a point given in true metres. The picture fills the view's width or height."""
        box = page.locator("#dots").bounding_box()
        scale = min((box["width"] - 56) / 40, (box["height"] - 96) / 20)
        return box["x"] + box["width"] / 2 + (x - 20) * scale, box["y"] + box["height"] / 2 - 20 - (y - 10) * scale

    def use(tool, *places):
        page.get_by_role("button", name=tool, exact=True).click()
        for place in places:
            page.mouse.click(*on_screen(*place))

    page.goto(server.page_url)
    expect(page.locator("#hint")).to_contain_text("Load a picture")
    draw_picture(tmp_path / "plan.png")
    page.locator("#picture").set_input_files(tmp_path / "plan.png")
    expect(page.locator("#hint")).to_contain_text("length you know")
    use("Scale", (1, 1), (39, 1))
    page.get_by_label("length").fill("38")
    use("Set scale")
    use("Outline", (1, 1), (39, 19))
    use("Shelf", (10, 8), (11, 16))
    use("Duplicate")
    use("Wall", (20, 1.5), (20, 5), (20, 5))
    use("Zone", (30, 2), (34, 5))
    page.get_by_label("Name", exact=True).fill("Till <1>")
    page.get_by_label("Used as").select_option("till")
    page.get_by_label("Alert above").fill("4")
    use("Select", (32, 4))
    page.mouse.move(*on_screen(34, 5))
    page.mouse.down()
    page.mouse.move(*on_screen(36, 8), steps=4)
    page.mouse.up()
    use("Zone", (22, 10), (26, 14))
    use("Undo")
    page.get_by_label("Form").select_option("polygon")
    use("Zone", (1, 1), (19, 1), (19, 19), (1, 19), (1, 1))
    for name, place in GATEWAYS.items():
        use(name, place)
    page.get_by_label("Height").fill("2.5")
    page.get_by_label("Staff's ids").fill("Badge-*, boss")
    page.screenshot(path=tmp_path / "drawn.png")
    use("Save")
    expect(page.locator("#outcome")).to_contain_text("Saved.")

    checked = subprocess.run([*AISLEWAY, "check", folder], capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")
    site = load_site(folder)
    plan = site.floors[0].plan
    assert plan.outline.bounds == pytest.approx((1, 1, 39, 19), abs=0.2)
    assert [shelf.bounds[0] for shelf in plan.named("obstacle").values()] == pytest.approx([10, 13], abs=0.3)
    assert (list(plan.zones), len(plan.geometries("wall"))) == (["Till <1>", "Zone 1"], 1)
    assert plan.zones["Till <1>"].area == pytest.approx(36, abs=2)
    assert (site.zone_rules, site.group_of("badge-3")) == ((ZoneRule("Till <1>", "till", 4),), "staff")
    assert {a.id: pytest.approx((a.x, a.y), abs=0.2) for a in site.anchors} == GATEWAYS
    assert site.anchors[-1].z == 2.5
    assert request(f"{server.page_url}api/site/picture?site=corner&name={site.floors[0].picture.file.name}") == (
        200,
        (tmp_path / "plan.png").read_bytes(),
    )

    server.wait_for(r"(?s)ready: .*ready: ")
    peer = join(server.broker_url)

    def is_tracked():
        for name, rssi in zip(GATEWAYS, (-62, -85, -91), strict=True):
            scan = {"t": time.time(), "readings": [{"id": "tag", "rssi": rssi}], "gateway": True}
            peer.publish(f"aisleway/corner/scan/{name}", scan)
        time.sleep(0.3)
        return peer.payloads("aisleway/corner/position/tag")

    assert wait_until(is_tracked, "the tag")[0]["device"] == "tag"
    use("Live")
    expect(page.locator("#device-list b")).to_have_text(["tag"])
    assert server.end() == 0
    assert (tmp_path / "state/corner.sqlite").exists()
    assert "exists already" in subprocess.run([*AISLEWAY, "init", folder], capture_output=True, text=True).stderr
