"""Estimate where each emitter is, so that the map reaches beyond the surveyed paths and through the slabs.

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
from localizers.mapping.spots import ReferencePoints, merge_reference_points

_EXPONENT, _CLUTTER_DB_PER_M = 2.0, 0.4
"""Path loss is that of free space plus a loss for each metre of shops and people (the linear attenuation model)."""
_SLAB_DB, _STOREY_M = 18.0, 4.0
"""The loss through slabs grows as the root of their number, since a signal also finds atria and stairwells."""
_NEAREST_M = 4.0
"""An emitter is above the ceiling or within a shop, and its place is known no better than this."""
_USUAL_DBM, _POWER_SPREAD_DB = -45.0, 20.0
"""The wide prior on an emitter's strength at 1 m only rules out absurdly strong ones far away."""
_DRAWS_PER_ROOT_SPOT = 2.2
"""An emitter that was heard at n spots counts as this many independent draws times √n, since shadows are shared."""
_SCANS_FOR_A_SPOT = 2.0
"""However many scans a spot has, they count as no more than this many."""
_SPOT_M, _MOST_SPOTS = 4.0, 4000
_CANDIDATE_M, _MOST_CANDIDATES = 3.0, 4000
"""Both grids start at these sizes and are made coarser in a large building, which bounds time and memory."""
_REACH_M, _OUTSIDE_M = 40.0, 6.0
"""Candidates lie within these distances of the survey and of their floor's outline."""
_SAMPLES = 24
"""Each posterior is kept as this many evenly spaced quantiles."""
_PROBES = 500
"""This many of the candidates stand for all places where the typical deviance is wanted."""
_EMITTERS_AT_ONCE = 500


class EmitterPlaces(NamedTuple):
    """The posteriors of one radio's emitters."""

    alignment: Alignment
    floor: I32
    places: F64
    """With `floor`, these are the candidates, in the building's coordinates."""
    strengths: csr_array
    """For each emitter and candidate, this is the probability that it is there times its amplitude at 1 m if it is."""
    deviance: float
    """A scan at a typical place near the survey has this deviance merely because the emitters' places are uncertain."""

    def amplitudes(self, floor: int, places: F64) -> F32:
        """Return the mean amplitude to expect of each emitter (a row) at each of these places on a floor."""
        log_gain = _log_gain(self.floor, self.places, np.full(1, floor), self.alignment.to_building(floor, places))
        return np.asarray(self.strengths @ np.exp(log_gain))


def locate_emitters(
    floors: Sequence[Floor], alignment: Alignment, spots: ReferencePoints, faint_db: float
) -> EmitterPlaces:
    """`spots` holds amplitudes in units of `faint_db`, and each of its emitters has been heard."""
    spots = merge_reference_points(spots, _SPOT_M, _MOST_SPOTS)
    surveyed = alignment.to_building(spots.floor, spots.places)
    floor, places = _candidates(floors, alignment, surveyed)
    weight = (spots.scans / (1 + spots.scans / _SCANS_FOR_A_SPOT)).astype(np.float32)
    heard = csr_array(spots.amplitudes.T * weight)
    log_gain = _log_gain(spots.floor, surveyed, floor, places)
    exposure = weight @ np.exp(log_gain)
    total, draws = heard.sum(axis=1), _DRAWS_PER_ROOT_SPOT * np.sqrt(np.diff(heard.indptr), dtype=np.float32)
    chosen = np.empty((len(total), _SAMPLES), np.intp)
    for start in range(0, len(total), _EMITTERS_AT_ONCE):
        part = slice(start, start + _EMITTERS_AT_ONCE)
        fit = (heard[part] @ log_gain) / total[part, None] - np.log(exposure)
        power_dbm = faint_db + 20 * (np.log10(total[part, None]) - np.log10(exposure))
        chosen[part] = _quantiles(draws[part, None] * fit - 0.5 * ((power_dbm - _USUAL_DBM) / _POWER_SPREAD_DB) ** 2)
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
    """Return ln of the amplitude between each place (a row) and each other place, as a share of that at 1 m."""
    storeys = np.abs(floor[:, None] - other_floor).astype(np.float32)
    distance2 = cdist(places, other_places, "sqeuclidean").astype(np.float32) + (_STOREY_M * storeys) ** 2
    distance2 += _NEAREST_M**2
    loss_db = 5 * _EXPONENT * np.log10(distance2) + _CLUTTER_DB_PER_M * np.sqrt(distance2) + _SLAB_DB * np.sqrt(storeys)
    return np.asarray(np.minimum(loss_db, 300) * np.float32(-np.log(10) / 20))  # Any more would underflow.


def _candidates(floors: Sequence[Floor], alignment: Alignment, surveyed: F64) -> tuple[I32, F64]:
    """Return the floors and the places of a grid over all that is near the survey of any floor."""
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
        if len(node) <= _MOST_CANDIDATES:
            return floor.astype(np.int32), grid[node]
        size_m *= max(np.sqrt(len(node) / _MOST_CANDIDATES), 1.05)


def _quantiles(log_odds: F32) -> I32:
    """Return, for each row, the columns that systematic sampling draws from its distribution."""
    reached = np.cumsum(np.exp(log_odds - log_odds.max(axis=1, keepdims=True)), axis=1)
    shares = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    return np.array([np.searchsorted(row, shares * row[-1]) for row in reached], np.int32)
