import time

import pytest

from aisleway.site.folder import save_site
from testbed.servers import wait_until
from tests.cluster.rig import Rig
from tests.sensor_logger import batch, record
from tests.streams.live.room import room, scan

pytestmark = pytest.mark.cluster


def test_batches_on_the_apps_default_topic_are_tracked_by_a_cluster(kafka, mosquitto, join, tmp_path):
    save_site(room(), tmp_path / "room")
    with Rig(tmp_path, "phones", [tmp_path / "room"], kafka.url) as rig:
        rig.bridge(mosquitto), rig.worker()
        peer = join(mosquitto.url)

        def is_tracked():
            now = time.time()
            peer.publish(
                "sensor-logger", batch(0, now, [record("bluetooth", now, **r) for r in scan(0)["readings"]]).payload
            )
            return peer.payloads("aisleway/room/position/phone")

        assert wait_until(is_tracked, "a position", 240)[0]["floor"] == "1"
