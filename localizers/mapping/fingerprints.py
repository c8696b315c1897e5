"""Fits the radio map: the amplitude that a scan is expected to hear of each emitter at each place.

The emitters' estimated places give a prediction, and a Gaussian process corrects it by what the survey heard. An
emitter that a scan missed has amplitude 0, so every emitter has a value in every scan. One Gaussian process then serves
all of a floor's emitters: a single factorization, and one variance that says where the map knows little.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from aisleway.arrays import F32, F64, I32, U8, Bool
from aisleway.site.records import Floor
from localizers.mapping.alignment import align_floors
from localizers.mapping.emitters import EmitterPlaces, locate_emitters
from localizers.mapping.reference_points import ReferencePoints, SurveyScans, merge_reference_points
from localizers.mapping.stored import CELL_M, LEVEL_STEP, LOUDEST_DB, RADIOS, FloorMap, RadioLayer

__all__ = ["BODY_SHIFT_M", "RadioSurvey", "SurveyScans", "faint_db", "map_floor", "survey_radios"]

BODY_SHIFT_M = 2.2
"""How far ahead of its true place a hand-held phone seems to be, because the body blocks signals from behind."""

_REACH_M = 45.0
"""The greatest distance from the survey that is mapped. Few emitters are heard from farther away."""
_BESIDE_M = 3.0
"""The distance from the survey within which a place is mapped even if it is inside an obstacle."""
_COARSER_FROM_M = (5.0, 20.0)
"""The distances from the survey at which cells double in size, since the map has less detail there."""
_FAINT_BELOW_DB, _FAINTEST_DB = 62.0, -155.0
"""How far `faint_db` lies below the 10th percentile of the readings, and its lowest value. Hearing an emitter from 100
m is far less likely than from 50 m, so the map goes well below what is audible."""
_AUDIBLE = 200.0
"""The approximate mean amplitude of an emitter that one scan in six just hears."""
_MAX_POINTS = 3000
_SHADOW_M, _TREND_M, _TREND_VARIANCE = 8.0, 30.0, 0.5
"""The Gaussian process's two length scales, and the variance of the second. The first is for shadowing, which is rough
and has variance 1. The second is for what path loss gets wrong over a whole wing."""
_SCAN_VARIANCE = 0.4
"""The noise variance of a single scan, relative to the variance of shadowing."""
_VARIANCE_ON_A_PATH = 0.3
"""The typical posterior variance on a surveyed path, to which the stored variance is relative."""
_DEEPEST_SHADOW = 0.02
"""The smallest fraction of its predicted amplitude to which the survey may lower an emitter. A few scans can miss
it."""
_USUAL_DEVIANCE, _DEVIANCE_POWER, _SCALE_RANGE = 0.065, 0.3, (0.8, 1.7)
"""The parameters of a factor on the map's log variance: `EmitterPlaces.deviance` over that of a full survey, to this
power, within these limits. A thin survey places its emitters badly, so its map fails faster beside the paths."""
_COARSE_BELOW, _COARSE_STEP = 64, 8
"""The level below which stored levels are rounded, and the multiple that they are rounded to. No scan hears such
levels, and the rounding helps the file to compress."""
_CELLS_AT_ONCE = 500


class RadioSurvey(NamedTuple):
    """The survey of one radio, BLE or Wi-Fi, on all floors: its reference points and its emitters' estimated places."""

    radio: int
    emitters: I32
    """The map's index of the emitter in each column of the reference points, and in each row of `places.strengths`."""
    points: ReferencePoints
    places: EmitterPlaces


def faint_db(rssi: F32) -> float:
    """Return the RSSI that is a radio's unit of amplitude, from all of its readings in the survey.

    It is far below what the radio can just hear, since the map holds means over scans that mostly hear nothing.
    """
    return max(float(np.percentile(rssi, 10)) - _FAINT_BELOW_DB, _FAINTEST_DB) if len(rssi) else -120.0


def survey_radios(
    site_floors: tuple[Floor, ...],
    scans: SurveyScans,
    radios: I32,
    faint: tuple[float, float],
    weights: F64 | None = None,
) -> list[RadioSurvey]:
    """Gather the scans of each radio that heard anything, and locate its emitters.

    `radios` holds each emitter's radio, and `faint` each radio's `faint_db`. `weights` is the number of surveyed
    scans that each scan is worth, which is one by default.
    """
    if not len(scans.scan):
        return []
    used, scan = np.unique(scans.scan, return_inverse=True)
    amplitude = 10 ** ((np.minimum(scans.rssi, LOUDEST_DB) - np.array(faint)[radios[scans.emitter]]) / 20)
    heard = csr_array((amplitude, (scan, scans.emitter)), shape=(len(used), len(radios)), dtype=np.float32)
    weight = np.ones(len(used)) if weights is None else weights[used]
    all_scans = ReferencePoints(scans.floor[used], scans.places[used], weight, heard)
    alignment = align_floors(all_scans, np.radians([floor.bearing for floor in site_floors]))
    surveys = []
    for radio in range(RADIOS):
        own = radios[scans.emitter] == radio
        emitters = np.flatnonzero(np.bincount(scans.emitter[own])).astype(np.int32)
        if len(emitters):
            rows = np.flatnonzero(np.bincount(scan[own]))
            points = ReferencePoints(
                all_scans.floor[rows], all_scans.places[rows], all_scans.scans[rows], heard[rows][:, emitters]
            )
            surveys.append(
                RadioSurvey(radio, emitters, points, locate_emitters(site_floors, alignment, points, faint[radio]))
            )
    return surveys


def map_floor(
    floor: Floor,
    index: int,
    scans: SurveyScans,
    radios: I32,
    faint: tuple[float, float],
    surveys: list[RadioSurvey] | None = None,
) -> FloorMap | None:
    """Return one floor's radio map, or None if it has no scans. Without `surveys`, only its own scans are used."""
    here = scans.floor[scans.scan] == index
    if not here.any():
        return None
    surveyed = scans.places[scans.floor == index]
    if surveys is None:
        own = SurveyScans(
            np.zeros_like(scans.floor), scans.places, scans.scan[here], scans.emitter[here], scans.rssi[here]
        )
        surveys, index = survey_radios((floor,), own, radios, faint), 0
    low, high = surveyed.min(axis=0) - _REACH_M, surveyed.max(axis=0) + _REACH_M
    nodes = np.stack(np.meshgrid(*(np.arange(a, b + CELL_M, CELL_M) for a, b in zip(low, high, strict=True))), axis=-1)
    away_m = KDTree(surveyed).query(nodes, distance_upper_bound=_REACH_M)[0]
    reachable = np.isfinite(away_m)
    if floor.plan.outline is not None:
        free = floor.plan.free_space.buffer(0.8 * CELL_M, quad_segs=2)
        reachable &= (away_m < _BESIDE_M) | shapely.contains_xy(free, nodes[..., 0], nodes[..., 1])
    area = _cell_areas(reachable, away_m)
    mapped = area > 0
    layers = [_layer(survey, index, nodes[mapped]) for survey in surveys]
    away_m = away_m[mapped].astype(np.float32)
    return FloorMap(floor.id, float(low[0]), float(low[1]), mapped, away_m, layers, area[mapped])


def _cell_areas(reachable: Bool, away_m: F64) -> U8:
    """Return how many reachable nodes each node stands for. In a coarse cell, the middle node stands for them all."""
    nodes = np.argwhere(reachable)
    size = 2 ** np.searchsorted(_COARSER_FROM_M, away_m[reachable])[:, None]
    _, cell, counts = np.unique(np.hstack((size, nodes // size)), axis=0, return_inverse=True, return_counts=True)
    middles = np.column_stack([np.bincount(cell, column) / counts for column in nodes.T])
    order = np.lexsort((np.hypot(*(nodes - middles[cell]).T), cell))
    area = np.zeros(reachable.shape, np.uint8)
    area[tuple(nodes[order[np.cumsum(counts) - counts]].T)] = counts
    return area


def _covariance(distance_m: F64) -> F64:
    """Return the Gaussian process's covariance: an exponential kernel plus a Matérn kernel of order 3/2."""
    trend = distance_m * (np.sqrt(3) / _TREND_M)
    return np.asarray(np.exp(-distance_m / _SHADOW_M) + _TREND_VARIANCE * (1 + trend) * np.exp(-trend))


def _layer(survey: RadioSurvey, floor: int, cells: F64) -> RadioLayer:
    """Fit one radio's Gaussian process on one floor, and evaluate it at the places `cells`."""
    points = merge_reference_points(survey.points.on_floor(floor), CELL_M, _MAX_POINTS)
    predicted = survey.places.amplitudes(floor, points.places)
    residuals = (points.amplitudes.T.toarray() - predicted) / np.sqrt(predicted + _AUDIBLE)  # Pearson residuals.
    lower = np.linalg.cholesky(
        _covariance(cdist(points.places, points.places)) + np.diag(_SCAN_VARIANCE / points.scans)
    )
    whitening = solve_triangular(lower, np.eye(len(lower)), lower=True).astype(np.float32)
    residuals = residuals @ whitening.T
    levels = np.empty((len(survey.emitters), len(cells)), np.uint8)
    total, variance = np.empty((2, len(cells)), np.float32)
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        chunk = slice(start, start + _CELLS_AT_ONCE)
        explained = whitening @ _covariance(cdist(points.places, cells[chunk])).astype(np.float32)
        variance[chunk] = 1 + _TREND_VARIANCE - (explained**2).sum(axis=0)
        predicted = survey.places.amplitudes(floor, cells[chunk])
        amplitudes = predicted + (residuals @ explained) * np.sqrt(predicted + _AUDIBLE)
        amplitudes = np.maximum(amplitudes, _DEEPEST_SHADOW * predicted)
        levels[:, chunk], total[chunk] = _levels(amplitudes), amplitudes.sum(axis=0)
    scale = np.clip((max(survey.places.deviance, 0) / _USUAL_DEVIANCE) ** _DEVIANCE_POWER, *_SCALE_RANGE)
    log_variance = float(scale) * np.log(variance / _VARIANCE_ON_A_PATH)

    # Cells are ordered by row, so each emitter is stored as one run, from its first audible cell to its last.
    audible = levels > 0
    kept = np.asarray(audible.any(axis=1))
    first, end = audible.argmax(axis=1), len(cells) - audible[:, ::-1].argmax(axis=1)
    inside = kept[:, None] & (first[:, None] <= np.arange(len(cells))) & (np.arange(len(cells)) < end[:, None])
    ids, first_cell, lengths = (column[kept].astype(np.int32) for column in (survey.emitters, first, end - first))
    return RadioLayer(survey.radio, ids, first_cell, lengths, levels[inside], total, log_variance)


def _levels(amplitudes: F32) -> U8:
    """Quantise amplitudes to the logarithmic bytes that `RadioLayer.levels` holds."""
    levels = np.minimum(np.log(1 + amplitudes) / LEVEL_STEP + 0.5, 255).astype(np.uint8)
    return np.where(levels < _COARSE_BELOW, (levels + _COARSE_STEP // 2) // _COARSE_STEP * _COARSE_STEP, levels)
