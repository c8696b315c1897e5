"""Learn what a scan hears at each place.

An emitter that a scan missed has amplitude 0, so every emitter has a value in every scan. One Gaussian process then
serves all of a floor's emitters: a single factorization, and one variance that says where the map knows little.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from aisleway.arrays import F32, F64, I32, I64, Bool
from aisleway.site import Floor
from localizers.mapping.stored import CELL_M, LEVEL_STEP, LOUDEST_DB, RADIOS, FloorMap, Layer

BODY_SHIFT_M = 2.2
"""The body shades what is behind it, so a phone that is held ahead hears as if it were this much farther on."""

_REACH_M = 25.0
"""Nothing is mapped farther than this from the survey."""
_BESIDE_M = 3.0
"""Up to here it is mapped even inside an obstacle."""
_FAINT_BELOW_DB = 28.0
_MAX_SPOTS = 3000
_SHADOW_M, _TREND_M, _TREND_VARIANCE = 8.0, 30.0, 1.5
"""Two scales of variation: shadows, which are rough and of variance 1, and the smooth fall with distance."""
_SCAN_VARIANCE = 0.4
_VARIANCE_ON_A_PATH = 0.3
_CELLS_AT_ONCE = 2000


class Scans(NamedTuple):
    """What phones heard of emitters that are not anchors. A scan is what one radio of one phone heard in a tick."""

    floor: I32
    places: F64
    """One row a scan."""
    scan: I64
    emitter: I32
    rssi: F32
    """One row for each emitter of each scan."""


def faint_db(rssi: F32) -> float:
    """Far below what the radio can just hear, since it is a mean over scans that mostly hear nothing."""
    return float(np.percentile(rssi, 10)) - _FAINT_BELOW_DB if len(rssi) else -120.0


def map_floor(floor: Floor, index: int, scans: Scans, radios: I32, faint: tuple[float, float]) -> FloorMap | None:
    """`radios` has each emitter's."""
    here = scans.floor[scans.scan] == index
    if not here.any():
        return None
    surveyed = scans.places[scans.floor == index]
    low, high = surveyed.min(axis=0) - _REACH_M, surveyed.max(axis=0) + _REACH_M
    nodes = np.stack(np.meshgrid(*(np.arange(a, b + CELL_M, CELL_M) for a, b in zip(low, high, strict=True))), axis=-1)
    away_m = KDTree(surveyed).query(nodes, distance_upper_bound=_REACH_M)[0]
    mapped = np.isfinite(away_m)
    if floor.plan.outline is not None:
        reachable = floor.plan.free_space.buffer(0.8 * CELL_M, quad_segs=2)
        mapped &= (away_m < _BESIDE_M) | shapely.contains_xy(reachable, nodes[..., 0], nodes[..., 1])
    layers = [
        _layer(radio, nodes[mapped], scans, rows, faint[radio])
        for radio in range(RADIOS)
        if (rows := here & (radios[scans.emitter] == radio)).any()
    ]
    return FloorMap(floor.id, float(low[0]), float(low[1]), mapped, away_m[mapped].astype(np.float32), layers)


def _covariance(distance_m: F64) -> F64:
    """Exponential, plus Matérn of order 3/2."""
    trend = distance_m * (np.sqrt(3) / _TREND_M)
    return np.asarray(np.exp(-distance_m / _SHADOW_M) + _TREND_VARIANCE * (1 + trend) * np.exp(-trend))


def _spots(places: F64) -> tuple[I64, F64, I64]:
    """Scans from close together are averaged: each scan's spot, and each spot's place and number of scans."""
    size_m = CELL_M
    while True:
        _, spot, counts = np.unique(np.floor(places / size_m), axis=0, return_inverse=True, return_counts=True)
        if len(counts) <= _MAX_SPOTS:
            return spot, np.column_stack([np.bincount(spot, column) / counts for column in places.T]), counts
        size_m *= 1.2


def _layer(radio: int, cells: F64, scans: Scans, rows: Bool, faint: float) -> Layer:
    used, scan = np.unique(scans.scan[rows], return_inverse=True)
    emitters, emitter = np.unique(scans.emitter[rows], return_inverse=True)
    spot_of_scan, places, counts = _spots(scans.places[used])
    spot = spot_of_scan[scan]
    amplitude = 10 ** ((np.minimum(scans.rssi[rows], LOUDEST_DB) - faint) / 20)
    means = csr_array((amplitude / counts[spot], (emitter, spot)), shape=(len(emitters), len(places)), dtype=np.float32)

    # The cells run from south to north, so those within reach of where an emitter was heard are one run.
    heard_y = places[means.indices, 1]
    first = np.searchsorted(cells[:, 1], np.minimum.reduceat(heard_y, means.indptr[:-1]) - _REACH_M)
    end = np.searchsorted(cells[:, 1], np.maximum.reduceat(heard_y, means.indptr[:-1]) + _REACH_M)
    offsets = np.cumsum(end - first) - end
    levels = np.empty((end - first).sum(), np.uint8)
    total, variance = np.empty((2, len(cells)), np.float32)
    lower = np.linalg.cholesky(_covariance(cdist(places, places)) + np.diag(_SCAN_VARIANCE / counts))
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        part = np.arange(start, min(start + _CELLS_AT_ONCE, len(cells)))
        explained = solve_triangular(lower, _covariance(cdist(places, cells[part])), lower=True)
        variance[part] = 1 + _TREND_VARIANCE - (explained**2).sum(axis=0)
        weights = solve_triangular(lower.T, explained).astype(np.float32)
        inside = (first[:, None] <= part) & (part < end[:, None])
        level = np.minimum(np.rint(np.log1p(np.maximum(means @ weights, 0)) / LEVEL_STEP), 255) * inside
        total[part] = np.expm1(level * LEVEL_STEP).sum(axis=0)
        levels[(offsets[:, None] + part)[inside]] = level[inside]
    ids, first_cell, lengths = (column.astype(np.int32) for column in (emitters, first, end - first))
    return Layer(radio, ids, first_cell, lengths, levels, total, np.log(variance / _VARIANCE_ON_A_PATH))
