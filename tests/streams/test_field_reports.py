"""Faults that users of other systems report, where no other test has the very case."""

from dataclasses import replace

import numpy as np

from benchmarks.scenes import START, open_site, outputs_of, positions_in, simulate
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings
from tests.office import louder


def test_a_gateway_that_is_10_db_more_sensitive_loses_most_of_its_pull_once_it_has_calibrated():
    site = open_site(30, 30, 10)
    keen = site.anchors[0]
    walks = [Walk.from_waypoints(f"tag-{n}", [(10 + n, 20), (20, 10 + n), (10, 10)], START + 300) for n in range(6)]
    settings = SimulationSettings(anchor_links=True, anchor_link_interval_s=10, gateway_gain_db=0)
    messages = simulate(site, walks, 330, settings).messages
    skewed = louder(messages, lambda gateway, *_: 10 * (gateway == keen.id))

    def distance_m(site, messages):
        return np.mean([np.hypot(p.x - keen.x, p.y - keen.y) for p in positions_in(outputs_of(site, messages))])

    uncalibrated = replace(site, calibration="off")
    pull_m = distance_m(uncalibrated, messages) - distance_m(uncalibrated, skewed)
    assert pull_m > 1
    assert abs(distance_m(site, messages) - distance_m(site, skewed)) < pull_m / 4
