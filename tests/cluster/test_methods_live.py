"""A method from the papers works in `serve` and in a worker."""

import math
import time

import pytest

from aisleway.site.folder import save_site
from testbed.servers import wait_until
from tests.cluster.rig import Rig
from tests.streams.live.room import CORNERS, room, scan

pytestmark = pytest.mark.cluster


@pytest.mark.parametrize("driver", ["serve", "worker"])
def test_nearest_puts_a_phone_beside_its_strongest_anchor(kafka, mosquitto, join, launch, tmp_path, driver):
    peer = join(mosquitto.url)
    save_site(room(), tmp_path / "room")
    with Rig(tmp_path, f"nearest-{driver}", [tmp_path / "room"], kafka.url) as rig:
        if driver == "serve":
            launch("serve", tmp_path / "room", "--mqtt", mosquitto.url, "--http-port", 0, "--method", "nearest")
        else:
            rig.bridge(mosquitto)
            rig.worker(None, "--method", "nearest")

        def places():
            peer.publish("aisleway/room/scan/phone", scan(time.time()))
            return {(payload["x"], payload["y"]) for topic, payload in list(peer.received) if "/position/" in topic}

        wait_until(places, "a position")
        (place,) = places()
        assert math.dist(place, CORNERS["sw"]) < 1.5  # The phone is 2.8 m from there.
