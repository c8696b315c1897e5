"""Compares the simulated Wi-Fi with the real one, on the same walks under the same access points.

Both are measured by the same code. `pytest -s` prints the statistics.
"""

import json
from collections import defaultdict

import numpy as np
import pytest

from benchmarks.recorded import recorded_walks
from gateways.simulator.paths import Walk
from gateways.simulator.settings import wifi_settings
from gateways.simulator.simulation import Simulation

TOLERANCES = {
    "level at 1 m": 6.0,
    "residual": 1.2,
    "over 1 reading": 0.4,
    "over 10 readings": 0.5,
    "over 100 readings": 0.8,
    "readings a second": 0.4,
}


def measure(site, walks, messages):
    heard = defaultdict(list)
    for message in messages:
        scan = json.loads(message.payload)
        assert scan["radio"] == "wifi"
        for reading in scan["readings"]:
            heard[message.topic.rsplit("/", 1)[1], reading["id"]].append((reading["t"], reading["rssi"]))
    links, decades, rates = [], [], []
    for (device, name), rows in heard.items():
        (times, rssi), anchor = np.array(rows).T, site.anchors[site.anchor_index[name]]
        x, y = walks[device].at(times)
        links.append(rssi)
        decades.append(np.log10((x - anchor.x) ** 2 + (y - anchor.y) ** 2 + 1) / 2)
        rates.append(len(times) / np.ptp(times))
    decades, rssi = np.concatenate(decades), np.concatenate(links)
    line = np.polyfit(decades, rssi, 1)
    changes = {lag: np.concatenate([link[lag:] - link[:-lag] for link in links]) for lag in (1, 10, 100)}
    return {
        "level at 1 m": line[1],
        "residual": np.std(rssi - np.polyval(line, decades)),
        **{f"over {lag} reading{'s' * (lag > 1)}": change.std() / 2**0.5 for lag, change in changes.items()},
        "readings a second": np.mean(rates),
    }


@pytest.mark.slow
def test_the_simulated_wifi_is_that_of_the_canteen(shared):
    scene = recorded_walks(shared / "data/wifi-canteen", "run-[23]")
    rows = defaultdict(list)
    for row in scene.truth:
        rows[row.device].append((row.t, row.x, row.y, row.floor))
    walks = {device: Walk.from_rows(device, its_rows) for device, its_rows in rows.items()}
    real = measure(scene.site, walks, scene.messages)

    # The canteen's exponent is set, and its phones and access points are alike. The rest keeps its defaults.
    settings = wifi_settings(exponent=1.9, device_gain_db=0, gateway_gain_db=0)
    runs = []
    for seed in range(4):
        simulations = [Simulation(scene.site, [walk], settings, seed).run(walk.start) for walk in walks.values()]
        runs.append(measure(scene.site, walks, (m for run in simulations for second in run for m in second.messages)))
    simulated = {name: np.mean([run[name] for run in runs]) for name in real}
    for name in real:
        print(f"{name:25} canteen {real[name]:6.2f}   simulated {simulated[name]:6.2f}")
    assert simulated == {name: pytest.approx(real[name], abs=TOLERANCES[name]) for name in real}
