"""One device's readings of one tick, merged into one link a source, strongest first."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, I32
from localizers.grids import cell_index
from localizers.interface import Heard
from localizers.kernel import kernel
from localizers.particles.settings import TrackerSettings
from localizers.radio_model import DEFAULT_LEVEL_DB, FLOOR_LOSS_DB, STOREY_M, Sources


class Links(NamedTuple):
    source: I32
    rssi: F32
    level_db: F32
    """The RSSI that the model expects of this link at 1 m."""
    age_s: F32
    weight: F32
    """How many independent readings the link is worth."""
    filtered: F32
    """Above 0 where its sender averages."""
    counted: F32
    """Above 0 where a gateway of the audience heard it."""


class Tally(NamedTuple):
    """Room to merge readings in, one column a source."""

    link_of: I32
    """All -1 between uses."""
    sources: I32
    sums: F32


def make_tally(sources: int) -> Tally:
    return Tally(np.full(sources, -1, np.int32), np.zeros((2, sources), np.int32), np.zeros((12, sources), np.float32))


@kernel
def merge_links(heard: Heard, row: int, sources: Sources, settings: TrackerSettings, tally: Tally) -> Links:
    """The links lie in `tally` until its next use."""
    first, end = heard.starts[row], heard.starts[row + 1]
    link_of, source, sums = tally.link_of, tally.sources[0], tally.sums
    count, rssi, level, age, filtered, counted = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    merged = 0
    for i in range(first, end):
        one = heard.source[i]
        if not sources.trusted[one]:
            continue
        if link_of[one] < 0:
            link_of[one], source[merged] = merged, one
            sums[:6, merged] = 0
            merged += 1
        link = link_of[one]
        count[link] += 1
        rssi[link] += heard.rssi[i]
        age[link] += heard.age_s[i]
        filtered[link] += heard.filtered[i]
        counted[link] += sources.audience.listens[one] and not heard.device_received[i]
        level[link] += sources.level_db[one, int(heard.device_received[i])]
        if heard.device_received[i] and not sources.surveyed[one]:
            level[link] += heard.tx[i] - DEFAULT_LEVEL_DB
    for link in range(merged):
        link_of[source[link]] = -1
        rssi[link] /= count[link]
    kept = min(merged, settings.max_links)
    links = Links(
        tally.sources[1, :kept],
        sums[6, :kept],
        sums[7, :kept],
        sums[8, :kept],
        sums[9, :kept],
        sums[10, :kept],
        sums[11, :kept],
    )
    for k in range(kept):
        link = 0
        for other in range(merged):
            link = other if rssi[other] > rssi[link] else link
        links.source[k], links.rssi[k] = source[link], rssi[link]
        links.level_db[k], links.age_s[k] = level[link] / count[link], age[link] / count[link]
        links.weight[k] = settings.reading_weight * count[link] / (1 + settings.repeat_correlation * (count[link] - 1))
        links.filtered[k], links.counted[k], rssi[link] = filtered[link], counted[link], -1000
    return links


@kernel
def link_at(links: Links, k: int, sources: Sources, floor: int, x: float, y: float) -> tuple[float, float]:
    """How many dB link `k` is stronger than the model expects at one place, and the squared distance from there."""
    source = links.source[k]
    storeys = abs(floor - sources.floor[source])
    height_m = sources.height_m[source] + STOREY_M * storeys
    distance2 = (x - sources.x[source]) ** 2 + (y - sources.y[source]) ** 2 + height_m**2
    expected = links.level_db[k] - FLOOR_LOSS_DB * storeys - 5 * sources.exponent[source] * np.log10(distance2)
    return float(links.rssi[k] - expected - _tile_db(source, sources, floor, x, y)), float(distance2)


@kernel
def shadow_db(source: int, sources: Sources, floor: int, x: float, y: float) -> float:
    """What the plan's obstacles are taken to cost."""
    return 0.0 if sources.surveyed[source] else -_tile_db(source, sources, floor, x, y)


@kernel
def _tile_db(source: int, sources: Sources, floor: int, x: float, y: float) -> float:
    tile = sources.tile[source, floor]
    if tile < 0:
        return 0.0
    cell = cell_index(x, y, sources.tile_place[tile], sources.tile_shape[tile])
    return float(np.float64(sources.tile_step_db[source]) * sources.cells[cell, 0])
