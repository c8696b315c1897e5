"""Compares the simulated radio with the real one, at the same survey points of the same office.

Both are measured by the same code. `pytest -s` prints the statistics.
"""

import itertools
import json
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import skew

from aisleway.files.recordings import read_recordings
from aisleway.site.folder import load_site
from aisleway.site.truth import load_truth
from gateways.simulator.paths import Walk
from gateways.simulator.simulation import Simulation, SimulationSettings

TAG_HEIGHT_M = 1.85
TOLERANCES = {
    "residual": 0.5,
    "skew": 0.25,
    "gateway offsets": 0.7,
    "between places": 0.4,
    "at one place": 0.4,
    "on one channel": 0.15,
    "between the halves of a minute": 0.4,
    "covariance at 1 to 3 m": 1.5,
    "covariance at 3 to 6 m": 1.2,
    "covariance at 6 to 12 m": 1.0,
    "readings a second": 0.1,
}


def variance_in_three_clusters(values):
    """Return the least within-cluster variance that any split of the sorted values into three clusters leaves."""
    sums, n = np.append(0, np.cumsum(np.sort(values))), len(values)
    i, j = np.triu_indices(n - 1, 1) + np.ones((2, 1), int)
    explained = sums[i] ** 2 / i + (sums[j] - sums[i]) ** 2 / (j - i) + (sums[n] - sums[j]) ** 2 / (n - j)
    return ((values**2).sum() - explained.max()) / n


def measure(site, places, messages):
    heard = defaultdict(list)
    for message in messages:
        for reading in json.loads(message.payload)["readings"]:
            if reading["rssi"] < 0:
                heard[message.topic.rsplit("/", 1)[1], reading["id"]].append(reading["rssi"])
    links = {link: np.array(rssi, float) for link, rssi in heard.items() if len(rssi) >= 40}
    gateway = np.array([site.anchor_index[name] for name, _ in links])
    place = np.array([(*places[device], TAG_HEIGHT_M) for _, device in links])
    distance = np.linalg.norm(
        place - [(site.anchors[i].x, site.anchors[i].y, site.anchors[i].z) for i in gateway], axis=1
    )
    means, log_distance = np.array([rssi.mean() for rssi in links.values()]), np.log10(np.maximum(distance, 1))
    fit = np.polyval(np.polyfit(log_distance, means, 1), log_distance)
    residuals = np.concatenate([rssi - level for rssi, level in zip(links.values(), fit, strict=True)])
    offsets = np.bincount(gateway, means - fit) / np.bincount(gateway)
    local = means - fit - offsets[gateway]
    i, j = np.nonzero(np.triu(gateway[:, None] == gateway, 1))
    apart = np.linalg.norm(place[i] - place[j], axis=1)
    return {
        "residual": residuals.std(),
        "skew": skew(residuals),
        "gateway offsets": offsets.std(),
        "between places": local.std(),
        "at one place": np.mean([rssi.var() for rssi in links.values()]) ** 0.5,
        "on one channel": np.mean([variance_in_three_clusters(rssi) for rssi in links.values()]) ** 0.5,
        "between the halves of a minute": np.std(
            [np.diff([*map(np.mean, np.array_split(rssi, 2))]) for rssi in links.values()]
        ),
        **{
            f"covariance at {near} to {far} m": (local[i] * local[j])[(near <= apart) & (apart < far)].mean()
            for near, far in itertools.pairwise((1, 3, 6, 12))
        },
        "readings a second": len(residuals) / len(links) / 60,
    }


@pytest.mark.slow
def test_the_simulated_noise_is_that_of_the_office(shared):
    office = shared / "data/office"
    site = load_site(office)
    site = replace(site, anchors=tuple(anchor for anchor in site.anchors if anchor.id.startswith("gw")))
    places = {row.device: (row.x, row.y) for row in load_truth(office / "survey/2019-09.truth.csv", site)}
    real = measure(site, places, read_recordings([office / "survey/2019-09.jsonl.gz"]))

    # What describes the office and its one tag is set. The noise keeps its defaults.
    settings = SimulationSettings(
        exponent=1.5,
        obstacle_db_per_m=0,
        sensitivity_dbm=-100,
        device_gain_db=0,
        device_height_m=TAG_HEIGHT_M,
        advert_interval_s=1 / 2.2,
    )
    walks = [Walk.from_waypoints(device, [place], 0, pause_s=60) for device, place in places.items()]
    runs = [
        measure(site, places, (m for second in Simulation(site, walks, settings, seed).run(0) for m in second.messages))
        for seed in range(4)
    ]
    simulated = {name: np.mean([run[name] for run in runs]) for name in real}
    for name in real:
        print(f"{name:25} office {real[name]:5.2f}   simulated {simulated[name]:5.2f}")
    assert simulated == {name: pytest.approx(real[name], abs=TOLERANCES[name]) for name in real}
