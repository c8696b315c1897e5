"""`serve` with pseudonyms turned on, from a phone's first HTTP push to erasing it with `aisleway forget`."""

import json
import threading
import time
from dataclasses import replace

from aisleway.messages import Message, Position
from aisleway.pseudonyms import KEY_VARIABLE
from aisleway.site.folder import save_site
from aisleway.site.records import Privacy
from streams.live.options import ServeOptions
from streams.live.service import Service
from streams.sinks.home_assistant import HomeAssistant
from testbed.servers import LOOPBACK, wait_until
from tests.commands import aisleway
from tests.pages import request
from tests.sensor_logger import as_sensor_logger
from tests.streams.live.room import room, scan

SITE = replace(room(), privacy=Privacy(pseudonyms=True))


def test_a_phone_sees_its_own_dot_while_staff_and_the_disk_get_only_a_pseudonym(tmp_path, monkeypatch):
    monkeypatch.setenv(KEY_VARIABLE, "0123456789abcdef0123")
    save_site(SITE, tmp_path / "room")
    stop, stored = threading.Event(), []

    def link_for(device, role="guide"):
        return request(f"{service.page_url}api/link?site=room&device={device}&role={role}")

    def use():
        link = json.loads(link_for("janes-phone")[1])["url"]
        message = Message("aisleway/room/scan/x", json.dumps(scan(time.time())).encode(), time.time())
        assert request(f"{link}sensor-logger", as_sensor_logger([message], "android")[0].payload)[0] == 200
        position = wait_until(lambda: json.loads(request(f"{link}state")[1])["position"], "the dot", 30)
        assert position["device"] == "janes-phone"
        stored.extend(wait_until(lambda: service.history.databases["room"].rows("SELECT id FROM devices"), "a row")[0])
        assert b"That is a pseudonym" in link_for(stored[0])[1]
        assert b"with no pseudonyms" in link_for("walker", "survey")[1]
        stop.set()

    with Service([SITE], ServeOptions(LOOPBACK, 0, 0, data=tmp_path / "data")) as service:
        service.run(stop, use)
    assert not any(b"janes-phone" in path.read_bytes() for path in (tmp_path / "data").rglob("*") if path.is_file())
    aisleway("forget", "Janes-Phone", tmp_path / "room", "--data", tmp_path / "data")
    assert stored[0].encode() not in (tmp_path / "data/room.sqlite").read_bytes()


def test_home_assistant_is_sent_no_pseudonymous_device():
    relay = HomeAssistant(replace(SITE, devices=("*",)))
    assert [bool(relay.publications([Position(1, d, "1", 1, 2, 3)])) for d in ("anon-0123", "cart-1")] == [False, True]
