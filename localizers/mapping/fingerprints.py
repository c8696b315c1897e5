"""Learn what a scan hears at each place: what the emitters' own places predict, corrected by what the survey heard.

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

from aisleway.arrays import F32, F64, I32, U8, Bool
from aisleway.site.records import Floor
from localizers.mapping.alignment import align_floors
from localizers.mapping.emitters import EmitterPlaces, locate_emitters
from localizers.mapping.spots import ReferencePoints, SurveyScans, merge_reference_points
from localizers.mapping.stored import CELL_M, LEVEL_STEP, LOUDEST_DB, RADIOS, FloorMap, RadioLayer

__all__ = ["BODY_SHIFT_M", "RadioSurvey", "SurveyScans", "faint_db", "map_floor", "survey_radios"]

BODY_SHIFT_M = 2.2
"""The body shades what is behind it, so a phone that is held ahead hears as if it were this much farther on."""

_REACH_M = 45.0
"""Nothing is mapped farther than this from the survey, since few emitters are heard from there."""
_BESIDE_M = 3.0
"""Up to here it is mapped even inside an obstacle."""
_COARSER_FROM_M = (5.0, 20.0)
"""At each of these distances from the survey the cells double in size, since the map has less detail there."""
_FAINT_BELOW_DB, _FAINTEST_DB = 62.0, -155.0
"""To hear an emitter from 100 m away is far less likely than from 50 m, so the map goes well below what is audible."""
_AUDIBLE = 200.0
"""This is about the mean amplitude of an emitter that one scan in six just hears."""
_MAX_SPOTS = 3000
_SHADOW_M, _TREND_M, _TREND_VARIANCE = 8.0, 30.0, 0.5
"""Two scales of variation: shadows, which are rough and of variance 1, and what path loss gets wrong over a wing."""
_SCAN_VARIANCE = 0.4
_VARIANCE_ON_A_PATH = 0.3
_DEEPEST_SHADOW = 0.02
"""The survey may lower an amplitude to this share of the predicted one, and no further: a few scans can miss it."""
_USUAL_DEVIANCE, _DEVIANCE_POWER, _DOUBT_SCALES = 0.065, 0.3, (0.8, 1.7)
"""A thin survey places its emitters badly, so its map fails faster beside the paths. Its doubt is multiplied by this
power of `EmitterPlaces.deviance` over that of a whole survey, within these limits."""
_COARSE_BELOW, _COARSE_STEP = 64, 8
"""Levels below the first, which no scan hears, are rounded to multiples of the second, so that the file packs well."""
_CELLS_AT_ONCE = 500


class RadioSurvey(NamedTuple):
    """What one radio heard on all floors."""

    radio: int
    emitters: I32
    """These are the map's emitters that the columns of `spots` and the rows of `places` stand for."""
    spots: ReferencePoints
    places: EmitterPlaces


def faint_db(rssi: F32) -> float:
    """Far below what the radio can just hear, since it is a mean over scans that mostly hear nothing."""
    return max(float(np.percentile(rssi, 10)) - _FAINT_BELOW_DB, _FAINTEST_DB) if len(rssi) else -120.0


def survey_radios(
    site_floors: tuple[Floor, ...], scans: SurveyScans, radios: I32, faint: tuple[float, float]
) -> list[RadioSurvey]:
    """Gather the scans of each radio that heard anything, and locate its emitters. `radios` has each emitter's."""
    if not len(scans.scan):
        return []
    used, scan = np.unique(scans.scan, return_inverse=True)
    amplitude = 10 ** ((np.minimum(scans.rssi, LOUDEST_DB) - np.array(faint)[radios[scans.emitter]]) / 20)
    heard = csr_array((amplitude, (scan, scans.emitter)), shape=(len(used), len(radios)), dtype=np.float32)
    every = ReferencePoints(scans.floor[used], scans.places[used], np.ones(len(used), np.int64), heard)
    alignment = align_floors(every, np.radians([floor.bearing for floor in site_floors]))
    surveys = []
    for radio in range(RADIOS):
        own = radios[scans.emitter] == radio
        emitters = np.flatnonzero(np.bincount(scans.emitter[own])).astype(np.int32)
        if len(emitters):
            rows = np.flatnonzero(np.bincount(scan[own]))
            spots = ReferencePoints(every.floor[rows], every.places[rows], every.scans[rows], heard[rows][:, emitters])
            surveys.append(
                RadioSurvey(radio, emitters, spots, locate_emitters(site_floors, alignment, spots, faint[radio]))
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
    """Map one floor, if it was surveyed. Without the whole site's `surveys`, only its own scans are used."""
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
    """Return how many reachable nodes each node stands for. In a coarse cell, the middle one stands for them all."""
    nodes = np.argwhere(reachable)
    size = 2 ** np.searchsorted(_COARSER_FROM_M, away_m[reachable])[:, None]
    _, cell, counts = np.unique(np.hstack((size, nodes // size)), axis=0, return_inverse=True, return_counts=True)
    middles = np.column_stack([np.bincount(cell, column) / counts for column in nodes.T])
    order = np.lexsort((np.hypot(*(nodes - middles[cell]).T), cell))
    area = np.zeros(reachable.shape, np.uint8)
    area[tuple(nodes[order[np.cumsum(counts) - counts]].T)] = counts
    return area


def _covariance(distance_m: F64) -> F64:
    """Exponential, plus Matérn of order 3/2."""
    trend = distance_m * (np.sqrt(3) / _TREND_M)
    return np.asarray(np.exp(-distance_m / _SHADOW_M) + _TREND_VARIANCE * (1 + trend) * np.exp(-trend))


def _layer(survey: RadioSurvey, floor: int, cells: F64) -> RadioLayer:
    spots = merge_reference_points(survey.spots.on_floor(floor), CELL_M, _MAX_SPOTS)
    predicted = survey.places.amplitudes(floor, spots.places)
    residuals = (spots.amplitudes.T.toarray() - predicted) / np.sqrt(predicted + _AUDIBLE)  # As Poisson counts scatter.
    lower = np.linalg.cholesky(_covariance(cdist(spots.places, spots.places)) + np.diag(_SCAN_VARIANCE / spots.scans))
    whitening = solve_triangular(lower, np.eye(len(lower)), lower=True).astype(np.float32)
    residuals = residuals @ whitening.T
    levels = np.empty((len(survey.emitters), len(cells)), np.uint8)
    total, variance = np.empty((2, len(cells)), np.float32)
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        explained = whitening @ _covariance(cdist(spots.places, cells[part])).astype(np.float32)
        variance[part] = 1 + _TREND_VARIANCE - (explained**2).sum(axis=0)
        predicted = survey.places.amplitudes(floor, cells[part])
        amplitudes = predicted + (residuals @ explained) * np.sqrt(predicted + _AUDIBLE)
        amplitudes = np.maximum(amplitudes, _DEEPEST_SHADOW * predicted)
        levels[:, part], total[part] = _levels(amplitudes), amplitudes.sum(axis=0)
    scale = np.clip((max(survey.places.deviance, 0) / _USUAL_DEVIANCE) ** _DEVIANCE_POWER, *_DOUBT_SCALES)
    doubt = float(scale) * np.log(variance / _VARIANCE_ON_A_PATH)

    # The cells run from south to north, so those that may hear an emitter are within one run.
    audible = levels > 0
    kept = np.asarray(audible.any(axis=1))
    first, end = audible.argmax(axis=1), len(cells) - audible[:, ::-1].argmax(axis=1)
    inside = kept[:, None] & (first[:, None] <= np.arange(len(cells))) & (np.arange(len(cells)) < end[:, None])
    ids, first_cell, lengths = (column[kept].astype(np.int32) for column in (survey.emitters, first, end - first))
    return RadioLayer(survey.radio, ids, first_cell, lengths, levels[inside], total, doubt)


def _levels(amplitudes: F32) -> U8:
    levels = np.minimum(np.log(1 + amplitudes) / LEVEL_STEP + 0.5, 255).astype(np.uint8)
    return np.where(levels < _COARSE_BELOW, (levels + _COARSE_STEP // 2) // _COARSE_STEP * _COARSE_STEP, levels)
