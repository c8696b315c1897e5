"""Tests of the omlox and Home Assistant relays, and of the site settings that they use."""

import json
import re
from dataclasses import replace

import pytest

from aisleway.errors import InputError
from aisleway.messages import Event, Position
from aisleway.site.folder import load_site, save_site
from aisleway.site.geography import to_degrees
from benchmarks.scenes import open_site
from streams.sinks.home_assistant import MAX_DEVICES, HomeAssistant
from streams.sinks.omlox import Omlox

SITE = replace(open_site(20, 20, 10, floors=("B", "3")), devices=("cart/*",))
AT = Position(1_800_000_000, "cart/7", "3", 4.5, 2.0, 1.5, "Dairy")


def published(relay, *outputs):
    return [(topic, json.loads(payload), retained) for topic, payload, retained in relay.publications(outputs)]


def test_metres_become_degrees_as_in_the_tables():
    """At 45°, a degree of latitude is 111,132 m and one of longitude 78,847 m."""
    assert to_degrees((45, 10), 0, 78.847, 111.132) == pytest.approx((45.001, 10.001), abs=2e-8)
    assert to_degrees((45, 10), 90, 111.132, 78.847) == pytest.approx((44.999, 10.001), abs=2e-8)


def test_the_origin_and_the_levels_are_saved_and_checked(tmp_path):
    site = replace(
        SITE, origin=(41.0, 29.5), low_battery_volts=2.2, floors=tuple(replace(f, level=-1) for f in SITE.floors)
    )
    save_site(site, tmp_path)
    loaded = load_site(tmp_path)
    assert (loaded.origin, loaded.low_battery_volts, loaded.floors[0].level) == ((41, 29.5), 2.2, -1)
    save_site(replace(site, origin=(410, 29)), tmp_path)
    with pytest.raises(InputError, match=r"site\.yaml:\d+: origin is in degrees"):
        load_site(tmp_path)


def test_a_position_is_an_omlox_location():
    location = {
        "position": {"type": "Point", "coordinates": [4.5, 2.0]},
        "source": "test",
        "provider_type": "unknown",
        "provider_id": "cart/7",
        "timestamp_generated": "2027-01-15T08:00:00.000Z",
        "crs": "local",
        "accuracy": 1.5,
        "floor": 3,
        "properties": {"zone": "Dairy"},
    }
    assert published(Omlox(SITE), AT, Event("e", 1, "gone")) == [("aisleway/test/omlox/cart%2F7", location, False)]
    placed = published(Omlox(replace(SITE, origin=(45, 10))), AT)[0][1]
    assert (placed["crs"], placed["position"]["coordinates"]) == ("EPSG:4326", pytest.approx([10, 45], abs=1e-4))


def test_home_assistant_is_told_of_a_device_once_and_then_of_what_changes():
    relay = HomeAssistant(replace(SITE, origin=(45, 10)))
    *configs, (state_topic, state, _) = published(relay, AT)
    assert [topic.split("/")[1] for topic, _, _ in configs] == ["device_tracker", "sensor", "sensor"]
    for topic, config, retained in configs:
        assert retained
        assert re.fullmatch(r"homeassistant/\w+/[\w-]+/config", topic, re.ASCII)
        assert config["state_topic"] == state_topic
        assert re.fullmatch(r"\{\{ value_json\.(\w+) \}\}", config["value_template"])[1] in state
    assert configs[0][1]["json_attributes_topic"] == state_topic
    assert (state["latitude"], state["longitude"], state["gps_accuracy"]) == pytest.approx((45, 10, 1.5), abs=1e-4)

    moves = [Position(AT.t + n, AT.device, "3", n, 0, 1, "Dairy" if n < 3 else "Tills") for n in range(1, 20)]
    assert [(state["x"], state["zone"]) for _, state, _ in published(relay, *moves)] == [(3, "Tills"), (13, "Tills")]
    assert published(relay, Event("e", 1, "gone", AT.device))[0][1] == {
        "presence": "not_home",
        "zone": None,
        "floor": None,
    }


def test_home_assistant_is_never_flooded():
    with pytest.raises(InputError, match="needs `devices`"):
        HomeAssistant(replace(SITE, devices=None))
    crowd = [Position(1, f"cart/{n}", "3", 0, 0, 1) for n in range(2 * MAX_DEVICES)]
    assert sum(retained for *_, retained in HomeAssistant(SITE).publications(crowd)) == 3 * MAX_DEVICES
