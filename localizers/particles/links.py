"""One device's readings of one tick, merged into one link a source, strongest first."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, I32
from localizers.interface import Heard
from localizers.kernel import f32, kernel
from localizers.particles.settings import TrackerSettings
from localizers.radio_model import Sources


class Links(NamedTuple):
    source: I32
    rssi: F32
    level_db: F32
    """The RSSI that the model expects of this link at 1 m."""
    age_s: F32
    weight: F32
    """How many independent readings the link is worth."""


@kernel
def merge_links(heard: Heard, device: int, sources: Sources, settings: TrackerSettings, row_of: I32) -> Links:
    """`row_of` has one entry a source, all -1 before and after."""
    first, end = heard.starts[device], heard.starts[device + 1]
    source, sums = np.empty(end - first, np.int32), np.zeros((5, end - first), np.float32)
    count, rssi, level, age, squares = sums[0], sums[1], sums[2], sums[3], sums[4]
    merged = 0
    for i in range(first, end):
        one = heard.source[i]
        if sources.trusted[one]:
            if row_of[one] < 0:
                row_of[one], source[merged] = merged, one
                merged += 1
            row = row_of[one]
            count[row] += 1
            rssi[row] += heard.rssi[i]
            squares[row] += (heard.rssi[i] + f32(70)) ** 2
            level[row] += sources.level_db[one, int(heard.device_received[i])]
            age[row] += heard.age_s[i]
    for row in range(merged):
        row_of[source[row]] = -1
        rssi[row] /= count[row]
        rssi[row] += settings.power * np.sqrt(max(squares[row] / count[row] - (rssi[row] + 70) ** 2, 0))
    kept = min(merged, settings.max_links)
    values = np.empty((4, kept), np.float32)
    links = Links(np.empty(kept, np.int32), values[0], values[1], values[2], values[3])
    for k in range(kept):
        row = 0
        for other in range(merged):
            row = other if rssi[other] > rssi[row] else row
        links.source[k], links.rssi[k] = source[row], rssi[row]
        links.level_db[k], links.age_s[k] = level[row] / count[row], age[row] / count[row]
        links.weight[k] = settings.weight * count[row] / (1 + settings.repeat_corr * (count[row] - 1))
        rssi[row] = f32(-1000)
    return links
