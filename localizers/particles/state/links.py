"""The merging of one device's readings in one tick into links, one for each source (an anchor), strongest first."""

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
"""The number of links that a device's link memory holds, which also limits the links of one tick."""
DB_PER_LOG_SQUARE = 5 / np.log(10)
"""The path loss in dB for each unit of ln(distance²), at a path-loss exponent of 1."""

_LINK_COLUMNS = 10
_SUMS = 7
_ALWAYS_KEPT = 4
"""The number of strongest links that are kept however far their sources are from the others."""
_CENTROID_PER_DB = 0.46
"""The growth per dB in ln of a source's weight in the centroid, which makes the weight its power squared."""


class Links(NamedTuple):
    """One device's links in one tick, as parallel arrays. `measurement.link_memory` fills those from `entry` on."""

    source: I32
    """The index of the link's anchor in `Sources`."""
    rssi: F32
    """The mean RSSI of the link's readings in this tick."""
    level_db: F32
    """The RSSI that the model expects of this link at 1 m."""
    age_s: F32
    """The mean age of the link's readings at the tick."""
    readings: F32
    """The number of independent readings that the link's mean is worth."""
    filtered: F32
    """The number of the link's readings that are averages made by their sender."""
    counted: F32
    """A flag that is 1 if the detection map counts links of this kind, and otherwise 0."""
    entry: I32
    """The link's column in the device's link memory."""
    remembered: F32
    """The mean of the link's earlier readings."""
    carried: F32
    """The share of the remembered mean's error that is still in the new readings."""
    variance: F32
    """The variance of the new readings' error apart from the carried share, in dB²."""
    novelty: F32
    """The information that the link gives on the position, as a share of what it would give if it were new."""


class LinkAccumulator(NamedTuple):
    """Scratch space in which readings are summed by source, and which backs the arrays of `Links`."""

    link_of: I32
    """The column in which each source is being summed. It is all -1 between uses."""
    sources: I32
    sums: F32


def make_link_accumulator(sources: int) -> LinkAccumulator:
    """Allocate an accumulator for this many sources, and for at least `REMEMBERED_LINKS`."""
    size = max(sources, REMEMBERED_LINKS)
    sums = np.zeros((_SUMS + _LINK_COLUMNS, size), np.float32)
    return LinkAccumulator(np.full(size, -1, np.int32), np.zeros((3, size), np.int32), sums)


@kernel
def links_in(accumulator: LinkAccumulator, count: int) -> Links:
    """Return `count` links as views of the accumulator, with whatever values it holds."""
    ids, values = accumulator.sources, accumulator.sums[_SUMS:]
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
    accumulator: LinkAccumulator,
) -> Links:
    """Merge one device's readings of trusted sources into links, which are valid until the accumulator's next use."""
    link_of, source, sums = accumulator.link_of, accumulator.sources[0], accumulator.sums
    count, rssi, level, age, filtered, counted = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    merged = 0
    for i in range(heard.starts[row], heard.starts[row + 1]):
        index = heard.source[i]
        if not sources.trusted[index]:
            continue
        if link_of[index] < 0:
            link_of[index], source[merged] = merged, index
            sums[:_SUMS, merged] = 0
            merged += 1
        link = link_of[index]
        count[link] += 1
        rssi[link] += heard.rssi[i]
        age[link] += heard.age_s[i]
        filtered[link] += heard.filtered[i]
        counted[link] = sources.detection_map.listens[index] and heard.device_received[i] == radio.devices_receive
        level[link] += sources.level_db[index, int(heard.device_received[i])]
        if heard.device_received[i] and not sources.surveyed[index]:
            level[link] += heard.tx[i] - DEFAULT_LEVEL_DB
    for link in range(merged):
        link_of[source[link]] = -1
        rssi[link] /= count[link]
    kept = min(merged, settings.max_links, REMEMBERED_LINKS)
    if kept < merged:
        _drop_farthest(source, rssi[:merged], sums[6], merged - kept, sources)
        counted[:merged] = 0  # The nearest of so many are always heard, so there is no truncation bias.
    links = links_in(accumulator, kept)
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
    """Mark the `dropped` links whose sources are farthest from the centroid, by setting their RSSI to -1000.

    To keep only the strongest would select the readings whose errors happen to be positive.
    """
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
    """Return the attenuation of each floor slab between a source and a device on this floor.

    A survey's map of another floor was fitted relative to the default loss, so a mapped source keeps the default.
    """
    return FLOOR_LOSS_DB if is_mapped(source, sources, floor) else radio.floor_loss_db


@kernel
def is_mapped(source: int, sources: Sources, floor: int) -> bool:
    """Return whether a survey has mapped this source's RSSI on this floor."""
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
    """Return the dB that a source's tile adds to the RSSI at one place: a survey's map, or the loss in obstacles."""
    tile = sources.tile[source, floor]
    if tile < 0:
        return 0.0
    cell = cell_index(x, y, sources.tile_place[tile], sources.tile_shape[tile])
    return float(np.float64(sources.tile_step_db[source]) * sources.cells[cell, 0])
