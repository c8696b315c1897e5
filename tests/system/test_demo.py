"""`aisleway demo` as a process, watched through the staff page and through mosquitto_sub."""

import json
import re
import shlex
import signal
import socket
import subprocess

from playwright.sync_api import expect

from testbed.servers import LOOPBACK, wait_until
from tests.browsers import dot_pixels


def test_the_demo_shows_moving_dots_and_the_command_that_it_prints_shows_positions(
    launch, page, mosquitto_sub, tmp_path
):
    with socket.create_server((LOOPBACK, 0)) as other:
        taken = other.getsockname()[1]
        demo = launch("demo", "--http-port", taken, "--mqtt-port", taken, environment={"TMPDIR": str(tmp_path)})
        url, line = demo.wait_for(r"Staff page: +(\S+)\n +Positions: +mosquitto_sub (.*)\n").groups()

    position = json.loads(subprocess.check_output([mosquitto_sub, *shlex.split(line), "-C", "1", "-W", "60"]))
    assert position["device"].startswith(("shopper-", "staff-", "trolley-"))

    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(url)
    expect(page.get_by_role("status")).to_have_text("Live")
    wait_until(lambda: page.locator("#device-list li").count() >= 50, "the shoppers")
    before = wait_until(lambda: dot_pixels(page), "dots")
    # Dots that only appeared would leave every earlier pixel blue.
    wait_until(lambda: len(before - (now := dot_pixels(page))) > len(before) / 2 < len(now), "the dots to move")
    expect(page.locator("#now-staff")).to_have_text("6")
    expect(page.locator("#now-trolleys")).to_have_text(re.compile(r"^1\d$"))
    expect(page.locator("#learning h3")).to_have_text(re.compile(r"yet, \d\d+ walks so far|^Learning from"))
    assert list(tmp_path.glob("aisleway-demo-*"))
    page.get_by_role("button", name="Shoppers").click()
    page.get_by_label("Period").select_option("day")
    expect(page.locator("#sum-stay")).to_contain_text("min")
    page.screenshot(path=tmp_path / "demo.png")
    assert all(request.startswith(url) for request in requests)

    assert demo.end(signal.SIGINT) == 0
    assert "Traceback" not in demo.output
    assert not list(tmp_path.glob("aisleway-demo-*"))
    expect(page.get_by_role("status")).to_have_text("Offline")
