"""Blind calibration, which fits a site's radio to snapshots of devices whose places and levels are unknown.

    RSSI = expected - Σ term × loss + the anchor's gain + the device's level + the snapshot's offset + shadowing

The fit is expectation-maximisation (EM). It never reads a tracker's estimates of place, so it cannot confirm a
tracker's mistakes. Shadowing belongs to a place, so snapshots from close together share the weight of one: a tag that
stands for a day, or a queue at a till, counts as a single observation.
"""

from typing import NamedTuple

import numpy as np
from msgspec import Struct
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

from aisleway.arrays import F64, I64, Bool
from localizers.calibration.posterior import FAINT, HEARD, SILENT, UNUSED, Evidence, Moments, empty_moments, expect
from localizers.calibration.snapshots import EXPONENT, OBSTACLE, SITE_TERMS, SLAB, Candidates, Snapshot
from localizers.interface import LearnedRadio
from localizers.radio_model import FLOOR_LOSS_DB

_ROUNDS = 3
"""The number of EM iterations in one fit. The first fit takes twice as many."""
_UNLEARNED = LearnedRadio()
_SHADOWING_PRIOR_LINKS = 10.0
"""The weight of the priors on shadowing and on the spread of path loss, as a number of links."""
_SHADOWING_LENGTH_M = 3.0
"""The distance over which the correlation of shadowing falls to 1/e."""
_SNAPSHOT_OFFSET_DB = 1.5
"""The standard deviation of a device's level between snapshots, as the device is turned and covered."""
_SITE_LEVEL_DB = 15.0
"""The standard deviation of the typical level between sites. Access points are some 20 dB louder than beacons."""
_FAINT_WITHIN_DB = 3.0
"""The margin above the sensitivity within which a mean RSSI counts as censored, since truncation biases it upward."""
_MIN_SLAB_DB = 3.0
_USUAL_LOSS_SPREAD_DB = 3.0
_FEWEST_TO_COMPARE, _OUTLIER_RATIO, _OUTLIER_WEIGHT = 5, 2.0, 1e-4
"""The number of visitors from which one can be an outlier, its variance as a multiple of the median visitor's, and the
weight that its snapshots keep."""


class BlindPrior(NamedTuple):
    """The Gaussian prior of a blind fit, as changes to the uncorrected model."""

    terms: F64
    """The prior means of the site-wide terms, indexed by EXPONENT, OBSTACLE and SLAB."""
    term_spreads: tuple[float, float, float]
    gains_db: F64
    """The prior means of the anchors' gains, with one row for anchors as receivers and one for anchors as emitters."""
    gain_spread_db: float
    trusted: Bool
    """Which anchors' readings may be used."""


class BlindFit(Struct):
    """The result of a blind fit, as changes to the uncorrected model. The next fit starts from it."""

    terms: F64
    gains_db: F64
    levels_db: dict[int, float] = {}
    """Each visitor's level, at the distance about which the exponent pivots."""
    level_db: float = 0.0
    """The mean of the visitors' levels."""
    level_spread_db: float = _UNLEARNED.level_spread_db
    shadowing_db: float = _UNLEARNED.shadowing_db
    loss_spread_db: float = _USUAL_LOSS_SPREAD_DB
    """The standard deviation of 10 × log10(distance) among the links of a snapshot."""


class _Table(NamedTuple):
    """The snapshots as arrays, with one row per snapshot."""

    gain: I64
    """The index of each link's gain in the flattened array of receiver and emitter gains."""
    visitor: I64
    floor: I64
    rssi: F64
    kinds: np.ndarray


def fit_blind(
    snapshots: list[Snapshot], candidates: list[Candidates], prior: BlindPrior, start: BlindFit, sensitivity_db: float
) -> tuple[BlindFit, F64]:
    """Improve the fit `start`, and return it with each snapshot's weight, which is low where many were taken."""
    visitors, visitor = np.unique([one.visitor for one in snapshots], return_inverse=True)
    table = _tabulate(snapshots, visitor, prior.trusted, sensitivity_db + _FAINT_WITHIN_DB)
    terms, gains_db, variance = start.terms.copy(), start.gains_db.flatten(), start.shadowing_db**2
    levels_db = np.array([start.levels_db.get(one, start.level_db) for one in visitors.tolist()])
    is_new = np.array([one not in start.levels_db for one in visitors.tolist()])
    level_db, spread_db = start.level_db, start.level_spread_db
    for iteration in range(_ROUNDS if start.levels_db else 2 * _ROUNDS):
        assumed_db = gains_db[table.gain] + levels_db[visitor, None]
        uncertainty_db = np.where(is_new[visitor] & (iteration == 0), _SITE_LEVEL_DB, _SNAPSHOT_OFFSET_DB)
        rssi, threshold_db = table.rssi - assumed_db, sensitivity_db + _FAINT_WITHIN_DB - assumed_db
        evidence = Evidence(table.kinds, rssi.astype(np.float32), threshold_db.astype(np.float32), uncertainty_db**2)
        moments = _expect(candidates, terms, variance, evidence)
        weight, own_weight = _weights(moments.places, table)
        heard = (table.kinds == HEARD).sum(axis=1)
        is_believed = ~_outlying_visitors(moments.misfit, heard, visitor)
        weight *= np.where(is_believed[visitor], 1.0, _OUTLIER_WEIGHT)
        # A visitor's level rests on all of its own snapshots, however many others passed the same way.
        level_weight = np.bincount(visitor, weight) / np.bincount(visitor, own_weight)
        parameters = np.concatenate((terms, gains_db, levels_db, [level_db]))
        parameters += _maximise(
            moments, table, weight / variance, variance, parameters, prior, level_weight / spread_db**2
        )
        terms, gains_db, levels_db = np.split(parameters[:-1], (SITE_TERMS, SITE_TERMS + len(gains_db)))
        terms[OBSTACLE], terms[SLAB] = max(terms[OBSTACLE], 0), max(terms[SLAB], _MIN_SLAB_DB - FLOOR_LOSS_DB)
        level_db = float(parameters[-1])
        squares = ((levels_db[is_believed] - level_db) ** 2 + _SNAPSHOT_OFFSET_DB**2 / 2).sum()
        spread_db = float(np.sqrt((squares + _UNLEARNED.level_spread_db**2) / np.count_nonzero(is_believed)))
        squares = (weight * moments.misfit).sum() + _SHADOWING_PRIOR_LINKS * _UNLEARNED.shadowing_db**2
        variance = float(squares / ((weight * heard).sum() + _SHADOWING_PRIOR_LINKS))
    levels = dict(zip(visitors.tolist(), levels_db.tolist(), strict=True))
    loss_spread_db = _loss_spread_db(moments, weight)
    return BlindFit(terms, gains_db.reshape(2, -1), levels, level_db, spread_db, variance**0.5, loss_spread_db), weight


def ranging_exponent(fit: BlindFit, exponent: float) -> float:
    """Return what a tracker should add to the fitted `exponent`. `pooled.adjust_for_ranging` gives the reason."""
    return float(np.hypot(exponent, fit.shadowing_db / fit.loss_spread_db) - exponent)


def _tabulate(snapshots: list[Snapshot], visitor: I64, trusted: Bool, threshold_db: float) -> _Table:
    """Stack the snapshots into arrays, and classify each link as heard, faint, silent or unused."""
    anchors, rssi = np.array([one.anchors for one in snapshots]), np.array([one.rssi for one in snapshots], np.float64)
    gain = anchors + len(trusted) * np.array([one.device_received for one in snapshots], np.int64)[:, None]
    silent = np.isnan(rssi)
    kinds = np.select((silent, rssi < threshold_db), (SILENT, FAINT), HEARD).astype(np.int8)
    # The silence of an anchor that is never heard says nothing: it may be dead, or only transmit.
    kinds[~trusted[anchors] | ~np.isin(gain, gain[~silent])] = UNUSED
    return _Table(gain, visitor, np.array([one.floor for one in snapshots]), np.nan_to_num(rssi), kinds)


def _expect(candidates: list[Candidates], terms: F64, variance: float, evidence: Evidence) -> Moments:
    """Run the expectation step on every snapshot."""
    moments, scratch = empty_moments(*evidence.kinds.shape), np.empty((3, *candidates[0].rssi.shape))
    for row, one in enumerate(candidates):
        expect(row, *one, terms, variance, evidence, scratch, moments)
    return moments


def _outlying_visitors(misfit: F64, heard: I64, visitor: I64) -> Bool:
    """Return which visitors' readings fit their best places far worse than the median visitor's, as made-up ones do."""
    squares, links = np.bincount(visitor, misfit), np.bincount(visitor, heard)
    if np.count_nonzero(links) < _FEWEST_TO_COMPARE:
        return np.zeros(len(links), np.bool_)
    usual = np.median(squares[links > 0] / links[links > 0])
    return np.asarray(squares > _OUTLIER_RATIO * usual * (links + _SHADOWING_PRIOR_LINKS))


def _weights(places: F64, table: _Table) -> tuple[F64, F64]:
    """Return two weights per snapshot, each one over the number of snapshots that share its shadowing.

    The first counts all snapshots, and the second only those of the same visitor.
    """
    shared = np.exp(-cdist(places, places) / _SHADOWING_LENGTH_M) * (table.floor[:, None] == table.floor)
    return 1 / shared.sum(axis=1), 1 / (shared * (table.visitor[:, None] == table.visitor)).sum(axis=1)


def _maximise(
    moments: Moments,
    table: _Table,
    precision: F64,
    variance: float,
    parameters: F64,
    prior: BlindPrior,
    level_precision: F64,
) -> F64:
    """Run the maximisation step: solve the normal equations, and return the change to `parameters`.

    The parameters are the site-wide terms, the anchors' gains, the visitors' levels and the mean of those levels.
    """
    (snapshots, links), link_weight, first_level = table.gain.shape, moments.weight, SITE_TERMS + prior.gains_db.size
    own = np.broadcast_to(np.vstack((np.ones(links), np.eye(links))), (snapshots, links + 1, links))
    design = np.concatenate((moments.means[:, :SITE_TERMS], own, moments.means[:, SITE_TERMS:]), axis=1)
    shared = (design * link_weight[:, None]).sum(axis=2) / (
        link_weight.sum(axis=1) + variance / _SNAPSHOT_OFFSET_DB**2
    )[:, None]
    products = np.einsum("sik,sjk->sij", (design - shared[..., None]) * link_weight[:, None], design)
    uncertain = np.array([*range(SITE_TERMS), -1])
    products[:, uncertain[:, None], uncertain] += moments.covariance
    products *= precision[:, None, None]
    site_terms = np.broadcast_to(np.arange(SITE_TERMS), (snapshots, SITE_TERMS))
    index = np.column_stack((site_terms, first_level + table.visitor, SITE_TERMS + table.gain))
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None])
    normal = coo_array((products[:, :-1, :-1].ravel(), (rows.ravel(), columns.ravel())), shape=(len(parameters),) * 2)
    gradient = np.bincount(index.ravel(), products[:, :-1, -1].ravel(), len(parameters))

    spreads = np.concatenate((prior.term_spreads, np.full(prior.gains_db.size, prior.gain_spread_db)))
    diagonal = np.concatenate((spreads**-2, level_precision, [level_precision.sum() + _SITE_LEVEL_DB**-2]))
    levels = np.arange(first_level, len(parameters) - 1)
    to_mean = coo_array((-level_precision, (levels, np.full(len(levels), len(parameters) - 1))), shape=normal.shape)
    prior_precision = (diags_array(diagonal) + to_mean + to_mean.T).tocsc()
    prior_mean = np.concatenate((prior.terms, prior.gains_db.ravel(), np.zeros(len(levels) + 1)))
    return np.asarray(spsolve(normal.tocsc() + prior_precision, gradient + prior_precision @ (prior_mean - parameters)))


def _loss_spread_db(moments: Moments, weight: F64) -> float:
    """Return the standard deviation of 10 × log10(distance) among a snapshot's links, over all snapshots.

    Anchors that are all equally far would give 0, so a typical value is mixed in.
    """
    loss_db, link_weight = moments.means[:, EXPONENT], moments.weight + 1e-9
    apart_db = loss_db - np.average(loss_db, axis=1, weights=link_weight)[:, None]
    squares = (link_weight * apart_db**2).sum(axis=1) + moments.covariance[:, EXPONENT, EXPONENT]
    usual = _SHADOWING_PRIOR_LINKS * _USUAL_LOSS_SPREAD_DB**2
    return float(
        np.sqrt(((weight * squares).sum() + usual) / (weight @ link_weight.sum(axis=1) + _SHADOWING_PRIOR_LINKS))
    )
