"""Tests for faults that users of other positioning systems report, where no other test covers the exact case."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import shapely

from aisleway.site.plan import Feature
from benchmarks.recorded import louder
from benchmarks.scenes import START, open_site, outputs_of, positions_in, simulate
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings
from tests.scans import events, scan


def standing(site, seed):
    """Return the outputs for a tag that stands at 10, 10 for five minutes.

    Every anchor, on whatever floor, hears it as in free space, with 4 dB of noise.
    """
    random = np.random.default_rng(seed)
    levels = {a.id: -59 - 20 * np.log10(np.hypot(a.x - 10, a.y - 10)) for a in site.anchors}
    heard = [(second, name, round(random.normal(level, 4))) for second in range(300) for name, level in levels.items()]
    return outputs_of(site, [scan(name, second, {"id": "tag", "rssi": rssi}) for second, name, rssi in heard])


@pytest.mark.parametrize("seed", range(3))
def test_a_device_between_two_zones_does_not_flap(seed):
    zones = [Feature("zone", shapely.box(x, 0, x + 10, 20), name) for x, name in ((0, "West"), (10, "East"))]
    assert 1 <= len(events(standing(open_site(20, 20, 10, zones), seed), "enter")) <= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_device_between_two_floors_that_tie_does_not_flap(seed):
    positions = positions_in(standing(open_site(20, 20, 10, floors=("1", "2")), seed))
    assert len(positions) > 290
    assert sum(a.floor != b.floor for a, b in pairwise(positions)) <= 2


def test_a_gateway_that_is_10_db_more_sensitive_loses_most_of_its_pull_once_it_has_calibrated():
    site = open_site(30, 30, 10)
    sensitive = site.anchors[0]
    walks = [Walk.from_waypoints(f"tag-{n}", [(10 + n, 20), (20, 10 + n), (10, 10)], START + 300) for n in range(6)]
    settings = SimulationSettings(anchor_links=True, anchor_link_interval_s=10, gateway_gain_db=0)
    messages = simulate(site, walks, 330, settings).messages
    skewed = louder(messages, lambda gateway, *_: 10 * (gateway == sensitive.id))

    def distance_m(site, messages):
        return np.mean(
            [np.hypot(p.x - sensitive.x, p.y - sensitive.y) for p in positions_in(outputs_of(site, messages))]
        )

    uncalibrated = replace(site, calibration="off")
    pull_m = distance_m(uncalibrated, messages) - distance_m(uncalibrated, skewed)
    assert pull_m > 1
    assert abs(distance_m(site, messages) - distance_m(site, skewed)) < pull_m / 4
