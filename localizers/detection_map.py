"""Builds the detection map: the number of gateways that are expected to hear a tag at each place.

A gateway reports nothing below its sensitivity, so the readings that arrive are biased upward, and taken alone they
draw a tracker toward where the gateways are densest. Given that N readings arrived, their likelihood is the product of
their densities, divided by the expected count at that place and level to the power N. That also accounts for the
silence of gateways that should have heard.
"""

import numpy as np

from aisleway.arrays import F32, I32, Bool
from localizers.free_space import FreeSpace
from localizers.grids import cell_index
from localizers.kernel import entry_kernel, f32, kernel
from localizers.radio_model import FLOOR_LOSS_DB, STOREY_M, DetectionMap, Sources
from localizers.vector_math import fast_exp, fast_log

_CELL_M = 0.5
_MAX_CELLS = 500_000
_RANGE_M = 45.0
"""How far from a gateway, along each axis, its detection probability is counted."""
_SOFTNESS_DB = 3.4
"""The scale of the logistic detection curve. It matches the spread of readings about the model, some 6 dB."""
_BASE_COUNT = 0.5
"""A count that is added everywhere, so that a place out of all gateways' range does not become the likeliest."""


@kernel
def _add_tile(sources: Sources, source: int, tile: int, x: F32, y: float, above_db: F32) -> None:
    """Add a source's tile to `above_db`, the margin over the sensitivity along one row of cells."""
    place, shape, cells = sources.tile_place[tile], sources.tile_shape[tile], sources.cells
    step_db = sources.tile_step_db[source]
    for i in range(len(x)):
        above_db[i] += step_db * f32(cells[np.uint32(cell_index(x[i], y, place, shape)), 0])


@kernel
def _add_probabilities(above_db: F32, counts: F32, slopes: F32) -> None:
    """Add one source's detection probabilities to `counts`, and their derivatives by the level to `slopes`."""
    for i in range(len(above_db)):
        odds = fast_exp(-abs(above_db[i]) * f32(1 / _SOFTNESS_DB))
        likelier = f32(1) / (f32(1) + odds)
        counts[i] += likelier if above_db[i] > f32(0) else f32(1) - likelier
        slopes[i] += likelier * (f32(1) - likelier) * f32(1 / _SOFTNESS_DB)


@entry_kernel
def _sum_probabilities(
    sources: Sources, rows: I32, sensitivity_db: float, floor: int, place: F32, scratch: F32, sums: F32
) -> None:
    """Add to `sums` one floor's detection probabilities and their derivatives by the level, for the sources `rows`.

    `scratch` has two rows as wide as the grid. Each row of cells takes three passes, so that the tile's look-ups do not
    keep the other two from being vectorised.
    """
    left, bottom, per_metre, centres_x, margins = place[0], place[1], place[2], scratch[0], scratch[1]
    for i in range(len(centres_x)):
        centres_x[i] = left + f32(i + 0.5) / per_metre
    for source in rows:
        storeys, tile = abs(floor - sources.floor[source]), sources.tile[source, floor]
        at_x, at_y, slope = sources.x[source], sources.y[source], f32(sources.exponent[source] * 5 / np.log(10))
        height2 = f32((sources.height_m[source] + STOREY_M * storeys) ** 2)
        margin_at_1m_db = f32(sources.level_db[source, 0] - FLOOR_LOSS_DB * storeys - sensitivity_db)
        reach = _RANGE_M * per_metre if storeys < 2 else 0.0
        column, row = (at_x - left) * per_metre, (at_y - bottom) * per_metre
        first, end = max(int(column - reach), 0), min(int(column + reach), sums.shape[2])
        x, above_db = centres_x[first : max(end, 0)], margins[first : max(end, 0)]
        for j in range(max(int(row - reach), 0), min(int(row + reach), sums.shape[1])):
            y = bottom + f32(j + 0.5) / per_metre
            across2 = (y - at_y) * (y - at_y)
            for i in range(len(x)):
                above_db[i] = margin_at_1m_db - slope * fast_log((x[i] - at_x) * (x[i] - at_x) + across2 + height2)
            if tile >= 0:
                _add_tile(sources, source, tile, x, y, above_db)
            _add_probabilities(above_db, sums[0, j, first:], sums[1, j, first:])


def build_detection_map(sources: Sources, space: FreeSpace, listens: Bool, sensitivity_db: float) -> DetectionMap:
    """Build the detection map of every floor, counting the sources that `listens` marks."""
    places, shapes, listening = [], [], np.flatnonzero(listens).astype(np.int32)
    grids: list[F32] = []
    for floor, ((left, bottom, per_metre), (_, columns, rows)) in enumerate(zip(space.place, space.shape, strict=True)):
        size_m = np.array((rows, columns)) / per_metre
        cell_m = max(_CELL_M, np.sqrt(size_m.prod() / _MAX_CELLS))
        sums = np.zeros((2, *np.ceil(size_m / cell_m).astype(int)), np.float32)
        places.append(np.array((left, bottom, 1 / cell_m), np.float32))
        shapes.append((sum(map(len, grids)), sums.shape[2], sums.shape[1]))
        scratch = np.empty((2, sums.shape[2]), np.float32)
        _sum_probabilities(sources, listening, float(sensitivity_db), floor, places[-1], scratch, sums)
        counts, slopes = sums.reshape(2, -1)
        grids.append(np.column_stack((np.log(counts + _BASE_COUNT), slopes / (counts + _BASE_COUNT))))
    return DetectionMap(listens, np.array(places), np.array(shapes, np.int32), np.concatenate(grids))
