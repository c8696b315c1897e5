"""Estimates where each emitter is, so that the radio map reaches beyond the surveyed paths and through the slabs.

A survey seldom pins an emitter down: one that is heard along a corridor may be on either side of it, or on the floor
above. So each emitter gets a posterior over a grid of candidate places on all floors, and what a place is expected to
hear is the mean over that posterior. The likelihood is Poisson in the amplitudes, as it is for tracking. It counts the
scans that missed the emitter, and gives the emitter's power at each candidate in closed form.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from aisleway.arrays import F32, F64, I32
from aisleway.site.records import Floor
from localizers.mapping.alignment import Alignment
from localizers.mapping.reference_points import ReferencePoints, merge_reference_points

_EXPONENT, _CLUTTER_DB_PER_M = 2.0, 0.4
"""The path loss of the linear attenuation model: that of free space, plus a loss for each metre of shops and people."""
_SLAB_DB, _STOREY_M = 18.0, 4.0
"""The loss in one floor slab, and the height of a storey. The loss grows as the square root of the number of slabs,
since a signal also finds atria and stairwells."""
_NEAREST_M = 4.0
"""A distance that is added in quadrature to every link. An emitter is above the ceiling or within a shop, and its place
is known no better than this."""
_USUAL_DBM, _POWER_SPREAD_DB = -45.0, 20.0
"""The mean and standard deviation of the prior on an emitter's RSSI at 1 m. It is wide, and only rules out absurdly
strong emitters far away."""
_DRAWS_PER_ROOT_POINT = 2.2
"""The effective sample size of an emitter that was heard at n reference points, divided by √n. It grows more slowly
than n because nearby points share their shadowing."""
_MAX_POINT_WEIGHT = 2.0
"""The limit that a reference point's weight approaches as its number of scans grows."""
_POINT_M, _MAX_POINTS = 4.0, 4000
"""The initial spacing and the greatest number of reference points."""
_CANDIDATE_M, _MAX_CANDIDATES = 3.0, 4000
"""The initial spacing and the greatest number of candidate places. Like the reference points, they are spaced more
widely in a large building, which bounds time and memory."""
_REACH_M, _OUTSIDE_M = 40.0, 6.0
"""How far a candidate place may be from the survey, and how far outside its floor's outline."""
_SAMPLES = 24
"""The number of evenly spaced quantiles by which each emitter's posterior is represented."""
_PROBES = 500
"""The approximate number of candidate places at which the deviance is evaluated to find its median."""
_EMITTERS_AT_ONCE = 500


class EmitterPlaces(NamedTuple):
    """The posterior distributions of the places of one radio's emitters."""

    alignment: Alignment
    floor: I32
    """The floor of each candidate place."""
    places: F64
    """The x and y of each candidate place, in the building's coordinates."""
    strengths: csr_array
    """The probability that an emitter (a row) is at a candidate (a column), times its amplitude at 1 m if it is."""
    deviance: float
    """The Poisson deviance that a scan at a typical place near the survey has merely because the emitters' places are
    uncertain."""

    def amplitudes(self, floor: int, places: F64) -> F32:
        """Return the mean amplitude to expect of each emitter (a row) at each of these places on a floor."""
        log_gain = _log_gain(self.floor, self.places, np.full(1, floor), self.alignment.to_building(floor, places))
        return np.asarray(self.strengths @ np.exp(log_gain))


def locate_emitters(
    floors: Sequence[Floor], alignment: Alignment, points: ReferencePoints, faint_db: float
) -> EmitterPlaces:
    """Compute each emitter's posterior over candidate places.

    The amplitudes of `points` are in units of `faint_db`, and each of its emitters must have been heard.
    """
    points = merge_reference_points(points, _POINT_M, _MAX_POINTS)
    surveyed = alignment.to_building(points.floor, points.places)
    floor, places = _candidates(floors, alignment, surveyed)
    weight = (points.scans / (1 + points.scans / _MAX_POINT_WEIGHT)).astype(np.float32)
    heard = csr_array(points.amplitudes.T * weight)
    log_gain = _log_gain(points.floor, surveyed, floor, places)
    exposure = weight @ np.exp(log_gain)
    total, draws = heard.sum(axis=1), _DRAWS_PER_ROOT_POINT * np.sqrt(np.diff(heard.indptr), dtype=np.float32)
    chosen = np.empty((len(total), _SAMPLES), np.intp)
    for start in range(0, len(total), _EMITTERS_AT_ONCE):
        chunk = slice(start, start + _EMITTERS_AT_ONCE)
        fit = (heard[chunk] @ log_gain) / total[chunk, None] - np.log(exposure)
        power_dbm = faint_db + 20 * (np.log10(total[chunk, None]) - np.log10(exposure))
        chosen[chunk] = _quantiles(draws[chunk, None] * fit - 0.5 * ((power_dbm - _USUAL_DBM) / _POWER_SPREAD_DB) ** 2)
    used, column = np.unique(chosen.ravel(), return_inverse=True)
    strengths = (total[:, None] / exposure[chosen] / _SAMPLES).ravel()
    matrix = csr_array((strengths, (np.repeat(np.arange(len(total)), _SAMPLES), column)), dtype=np.float32)
    probes = slice(None, None, 1 + len(floor) // _PROBES)
    log_gain = _log_gain(floor[used], places[used], floor[probes], places[probes])
    own_information = np.bincount(column, strengths * np.log(strengths * _SAMPLES)).astype(np.float64)
    return EmitterPlaces(alignment, floor[used], places[used], matrix, _deviance(matrix, own_information, log_gain))


def _deviance(strengths: csr_array, own_information: F64, log_gain: F32) -> float:
    """Return the median over places (columns of `log_gain`) of Σ (E[m ln m] - E[m] ln E[m]) / Σ E[m].

    The sums are over emitters, and m is an emitter's amplitude at the place under its posterior. `own_information` is
    each candidate's part of Σ E[m ln m] at 1 m.
    """
    gain = np.exp(log_gain)
    means = strengths @ gain
    information = own_information @ gain + strengths.sum(axis=0) @ (gain * log_gain)
    return float(np.median((information - (means * np.log(means)).sum(axis=0)) / means.sum(axis=0)))


def _log_gain(floor: I32, places: F64, other_floor: I32, other_places: F64) -> F32:
    """Return ln of the amplitude between each place (a row) and each other place, relative to that at 1 m."""
    storeys = np.abs(floor[:, None] - other_floor).astype(np.float32)
    distance2 = cdist(places, other_places, "sqeuclidean").astype(np.float32) + (_STOREY_M * storeys) ** 2
    distance2 += _NEAREST_M**2
    loss_db = 5 * _EXPONENT * np.log10(distance2) + _CLUTTER_DB_PER_M * np.sqrt(distance2) + _SLAB_DB * np.sqrt(storeys)
    return np.asarray(np.minimum(loss_db, 300) * np.float32(-np.log(10) / 20))  # Any more would underflow.


def _candidates(floors: Sequence[Floor], alignment: Alignment, surveyed: F64) -> tuple[I32, F64]:
    """Return the floors and places of the candidates: a grid on every floor, near where any floor was surveyed."""
    tree, size_m = KDTree(surveyed), _CANDIDATE_M
    areas = [
        None
        if floor.plan.outline is None
        else shapely.transform(floor.plan.outline, partial(alignment.to_building, i)).buffer(_OUTSIDE_M)
        for i, floor in enumerate(floors)
    ]
    while True:
        axes = (
            np.arange(low - _REACH_M, high + _REACH_M, size_m) for low, high in zip(tree.mins, tree.maxes, strict=True)
        )
        grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        away_m = tree.query(grid, distance_upper_bound=_REACH_M)[0]
        grid, beside = grid[np.isfinite(away_m)], away_m[np.isfinite(away_m)] < size_m
        inside = [np.ones_like(beside) if area is None else shapely.contains_xy(area, *grid.T) for area in areas]
        floor, node = np.nonzero(inside | (beside & ~np.any(inside, axis=0)))  # A survey may leave every outline.
        if len(node) <= _MAX_CANDIDATES:
            return floor.astype(np.int32), grid[node]
        size_m *= max(np.sqrt(len(node) / _MAX_CANDIDATES), 1.05)


def _quantiles(log_odds: F32) -> I32:
    """Return, for each row, the columns that systematic sampling draws from its distribution."""
    cumulative = np.cumsum(np.exp(log_odds - log_odds.max(axis=1, keepdims=True)), axis=1)
    fractions = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    return np.array([np.searchsorted(row, fractions * row[-1]) for row in cumulative], np.int32)
