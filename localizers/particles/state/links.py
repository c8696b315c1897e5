"""One device's readings of one tick, merged into one link a source, strongest first."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, I32
from localizers.grids import cell_index
from localizers.interface import TickReadings
from localizers.kernel import f32, kernel
from localizers.particles.radio import RadioParameters
from localizers.particles.settings import TrackerSettings
from localizers.radio_model import DEFAULT_LEVEL_DB, FLOOR_LOSS_DB, STOREY_M, Sources
from localizers.vector_math import fast_exp, fast_log

REMEMBERED_LINKS = 32
DB_PER_LOG_SQUARE = 5 / np.log(10)
"""An exponent of 1 loses this many dB for each unit of ln(distance²)."""

_LINK_COLUMNS = 10
_SUMS = 7
_ALWAYS_KEPT = 4
"""This many of the strongest links are used wherever their sources are."""
_CENTROID_PER_DB = 0.46
"""This weighs each source by the square of its power."""


class Links(NamedTuple):
    """One entry a link. `link_memory` fills the columns from `entry` on."""

    source: I32
    rssi: F32
    level_db: F32
    """The RSSI that the model expects of this link at 1 m."""
    age_s: F32
    readings: F32
    """How many independent readings the link's mean is worth."""
    filtered: F32
    """It is above 0 where the sender averages."""
    counted: F32
    """It is 1 where the link is of the kind that the audience counts, and else 0."""
    entry: I32
    """The link's column in the device's memory."""
    remembered: F32
    """The mean of the link's earlier readings."""
    carried: F32
    """The share of that mean's error that is still in the new readings."""
    variance: F32
    """The variance of the rest of their error, in dB²."""
    novelty: F32
    """What the link says of the place, as a share of what it would say if it had never been heard before."""


class LinkAccumulator(NamedTuple):
    """Room to merge readings in, one column a source."""

    link_of: I32
    """All -1 between uses."""
    sources: I32
    sums: F32


def make_tally(sources: int) -> LinkAccumulator:
    size = max(sources, REMEMBERED_LINKS)
    sums = np.zeros((_SUMS + _LINK_COLUMNS, size), np.float32)
    return LinkAccumulator(np.full(size, -1, np.int32), np.zeros((3, size), np.int32), sums)


@kernel
def links_in(tally: LinkAccumulator, count: int) -> Links:
    """Return `count` links that lie in `tally`, with whatever values are there."""
    ids, values = tally.sources, tally.sums[_SUMS:]
    return Links(
        ids[1, :count],
        values[0, :count],
        values[1, :count],
        values[2, :count],
        values[3, :count],
        values[4, :count],
        values[5, :count],
        ids[2, :count],
        values[6, :count],
        values[7, :count],
        values[8, :count],
        values[9, :count],
    )


@kernel
def merge_links(
    heard: TickReadings,
    row: int,
    sources: Sources,
    radio: RadioParameters,
    settings: TrackerSettings,
    tally: LinkAccumulator,
) -> Links:
    """Merge one device's readings. The links lie in `tally` until its next use."""
    link_of, source, sums = tally.link_of, tally.sources[0], tally.sums
    count, rssi, level, age, filtered, counted = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    merged = 0
    for i in range(heard.starts[row], heard.starts[row + 1]):
        one = heard.source[i]
        if not sources.trusted[one]:
            continue
        if link_of[one] < 0:
            link_of[one], source[merged] = merged, one
            sums[:_SUMS, merged] = 0
            merged += 1
        link = link_of[one]
        count[link] += 1
        rssi[link] += heard.rssi[i]
        age[link] += heard.age_s[i]
        filtered[link] += heard.filtered[i]
        counted[link] = sources.audience.listens[one] and heard.device_received[i] == radio.devices_receive
        level[link] += sources.level_db[one, int(heard.device_received[i])]
        if heard.device_received[i] and not sources.surveyed[one]:
            level[link] += heard.tx[i] - DEFAULT_LEVEL_DB
    for link in range(merged):
        link_of[source[link]] = -1
        rssi[link] /= count[link]
    kept = min(merged, settings.max_links, REMEMBERED_LINKS)
    if kept < merged:
        _drop_farthest(source, rssi[:merged], sums[6], merged - kept, sources)
        counted[:merged] = 0  # The nearest of so many are heard whatever their luck.
    links = links_in(tally, kept)
    for k in range(kept):
        link = _strongest(rssi[:merged])
        links.source[k], links.rssi[k] = source[link], rssi[link]
        links.level_db[k], links.age_s[k] = level[link] / count[link], age[link] / count[link]
        links.readings[k] = count[link] / (1 + settings.repeat_correlation * (count[link] - 1))
        links.filtered[k], links.counted[k], rssi[link] = filtered[link], counted[link], -1000
    return links


@kernel
def _strongest(values: F32) -> int:
    best = 0
    for i in range(len(values)):
        best = i if values[i] > values[best] else best
    return best


@kernel
def _drop_farthest(source: I32, rssi: F32, away: F32, dropped: int, sources: Sources) -> None:
    """Mark the links whose sources are farthest from the centroid. To keep the strongest would keep the lucky ones."""
    best, x, y, total = _strongest(rssi), 0.0, 0.0, 0.0
    for i in range(len(rssi)):
        weight = float(fast_exp(f32(_CENTROID_PER_DB) * (rssi[i] - rssi[best])))
        x, y, total = x + weight * sources.x[source[i]], y + weight * sources.y[source[i]], total + weight
    for i in range(len(rssi)):
        rise_m = STOREY_M * (sources.floor[source[i]] - sources.floor[source[best]])
        away[i] = (sources.x[source[i]] - x / total) ** 2 + (sources.y[source[i]] - y / total) ** 2 + rise_m**2
    for _ in range(min(_ALWAYS_KEPT, len(rssi) - dropped)):
        strongest = -1
        for i in range(len(rssi)):
            strongest = i if away[i] >= 0 and (strongest < 0 or rssi[i] > rssi[strongest]) else strongest
        away[strongest] = -1
    for i in range(len(rssi)):
        nearer = 0
        for j in range(len(rssi)):
            nearer += (away[j] < away[i]) | ((away[j] == away[i]) & (j < i))
        if nearer >= len(rssi) - dropped:
            rssi[i] = -1000


@kernel
def path_of(links: Links, k: int, sources: Sources, radio: RadioParameters, floor: int) -> tuple[np.float32, ...]:
    """Return the level at 1 m, the slope and the squared height of a link with a device on this floor.

    The model expects the RSSI: level - slope × ln(squared distance on the plan + squared height) + the tile's value.
    """
    source = links.source[k]
    storeys = abs(floor - sources.floor[source])
    level_db = links.level_db[k] - slab_loss_db(source, sources, radio, floor) * storeys
    height2 = (sources.height_m[source] + STOREY_M * storeys) ** 2
    return f32(level_db), f32(sources.exponent[source] * DB_PER_LOG_SQUARE), f32(height2)


@kernel
def slab_loss_db(source: int, sources: Sources, radio: RadioParameters, floor: int) -> float:
    """A survey's map of another floor was measured from the default loss, and so keeps it."""
    return FLOOR_LOSS_DB if is_mapped(source, sources, floor) else radio.floor_loss_db


@kernel
def is_mapped(source: int, sources: Sources, floor: int) -> bool:
    return bool(sources.surveyed[source] and sources.tile[source, floor] >= 0)


@kernel
def expected_db(
    links: Links, k: int, sources: Sources, radio: RadioParameters, floor: int, x: float, y: float
) -> float:
    """Return the RSSI that the model expects of a link at one place, for a device whose level is 0."""
    source = links.source[k]
    level_db, slope, height2 = path_of(links, k, sources, radio, floor)
    distance2 = f32((x - sources.x[source]) ** 2 + (y - sources.y[source]) ** 2 + height2)
    return float(level_db - slope * fast_log(distance2) + tile_db(source, sources, floor, x, y))


@kernel
def tile_db(source: int, sources: Sources, floor: int, x: float, y: float) -> float:
    """Return what a survey's map adds at one place, or else what the plan's obstacles take off."""
    tile = sources.tile[source, floor]
    if tile < 0:
        return 0.0
    cell = cell_index(x, y, sources.tile_place[tile], sources.tile_shape[tile])
    return float(np.float64(sources.tile_step_db[source]) * sources.cells[cell, 0])
