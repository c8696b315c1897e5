"""Measures the depth of obstruction: the metres of shelf and wall on the straight line between two places."""

import numpy as np

from aisleway.arrays import F32, I32
from localizers.free_space import FreeSpace
from localizers.grids import cell_index
from localizers.kernel import entry_kernel
from localizers.radio_model import Sources, has_tiles

MAX_DEPTH_M = 6.0
"""The greatest depth that is counted. Beyond it, the signal that arrives has gone around or over the obstacle."""

_SAMPLE_M = 0.3
_DEPTH_STEP_M = 0.05
_TILE_CELL_M = 0.5
_TILE_CELLS = 80


@entry_kernel
def _trace(space: FreeSpace, floors: I32, ends: F32, depths: F32) -> None:
    """Fill `depths` by sampling the occupancy grid along each ray. The rows of `ends` are x, y, to_x and to_y."""
    for ray in range(len(depths)):
        x, y, to_x, to_y = ends[0, ray], ends[1, ray], ends[2, ray], ends[3, ray]
        length = np.hypot(to_x - x, to_y - y)
        samples = int(length / _SAMPLE_M) + 1
        place, shape, blocked = space.place[floors[ray]], space.shape[floors[ray]], 0
        for sample in range(samples):
            share = (sample + 0.5) / samples
            blocked += space.cells[cell_index(x + share * (to_x - x), y + share * (to_y - y), place, shape)]
        depths[ray] = min(blocked * length / samples, MAX_DEPTH_M)


def depth_m(space: FreeSpace, floor: I32, x: F32, y: F32, to_x: F32, to_y: F32) -> F32:
    """Return the depth of obstruction between pairs of places on a floor. The arguments broadcast together."""
    floors, *ends = np.broadcast_arrays(floor, x, y, to_x, to_y)
    depths = np.empty(floors.size, np.float32)
    _trace(space, floors.astype(np.int32).ravel(), np.array(ends, np.float32).reshape(4, -1), depths)
    return depths.reshape(floors.shape)


def with_obstruction_tiles(sources: Sources, space: FreeSpace) -> Sources:
    """Return the sources with a tile for each unmapped one, holding the depth of obstruction to each place nearby."""
    rows = np.flatnonzero(~has_tiles(sources))
    offsets = ((np.arange(_TILE_CELLS) + 0.5 - _TILE_CELLS / 2) * _TILE_CELL_M).astype(np.float32)
    cells = np.zeros((len(rows), _TILE_CELLS, _TILE_CELLS, 2), np.int8)
    for tile_cells, row in zip(cells, rows, strict=True):
        x, y = sources.x[row], sources.y[row]
        tile_cells[..., 0] = np.rint(
            depth_m(space, sources.floor[row], x, y, x + offsets, y + offsets[:, None]) / _DEPTH_STEP_M
        )
    tile = sources.tile.copy()
    tile[rows, sources.floor[rows]] = len(sources.tile_place) + np.arange(len(rows))
    half_m, ones = _TILE_CELLS * _TILE_CELL_M / 2, np.ones(len(rows), np.int32)
    places = np.column_stack((sources.x[rows] - half_m, sources.y[rows] - half_m, ones / _TILE_CELL_M))
    firsts = len(sources.cells) + np.arange(len(rows)) * _TILE_CELLS**2
    shapes = np.column_stack((firsts, ones * _TILE_CELLS, ones * _TILE_CELLS))
    return sources._replace(
        tile=tile,
        tile_place=np.concatenate((sources.tile_place, places), dtype=np.float32),
        tile_shape=np.concatenate((sources.tile_shape, shapes), dtype=np.int32),
        cells=np.concatenate((sources.cells, cells.reshape(-1, 2))),
    )


def obstruction_step_db(obstacle_db_per_m: float) -> float:
    """Return the dB that one unit of an obstruction tile's cell adds to the RSSI."""
    return -obstacle_db_per_m * _DEPTH_STEP_M
