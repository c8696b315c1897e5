"""Estimates how far apart two devices are, from the RSSI between them and, where both have one, their positions.

The RSSI alone says little: a body in the way takes as much as a tripled distance does. So the distance is a posterior
on a grid. Its prior is uniform in the logarithm, since people in company keep close while strangers are anywhere.
"""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F64
from localizers.radio_model import DEFAULT_LEVEL_DB

_DISTANCES_M = np.geomspace(0.5, 64.0, 29)
"""The grid of distances, from two people side by side to beyond Bluetooth's reach indoors, in steps of 19%."""
_STRONG_SPREAD_DB = 7.0
"""How far a link's average strays above the path-loss model, by shadowing and by the error of a learned level."""
_WEAK_SPREAD_DB = 12.0
"""How far a link's average strays below the path-loss model, where bodies and bags add their loss."""
_RADIUS_PER_SIGMA = 2.15
"""The radius that holds nine tenths of a round normal distribution, in units of its spread along one axis."""
_POSITION_DEGREES_OF_FREEDOM = 6.0
"""The degrees of freedom of the Student's t distribution that position errors follow.

Its heavy tails let a strong link overrule a position that is wrong but claims to be accurate.
"""
_TAIL_PROBABILITY = 0.07
"""The probability that a pair is farther apart than `at_most_m`.

It balances missed close pairs against far pairs that are taken to meet.
"""
_TAIL_PROBABILITY_WITHOUT_POSITIONS = 0.2
"""The probability of exceeding `at_most_m` where a device has no position.

The RSSI alone is seldom surer than this, even at 2 m.
"""
_PAIRS_AT_ONCE = 1024
"""The number of pairs in one chunk of work, which keeps each grid to a quarter of a megabyte in any crowd."""


class Ranges(NamedTuple):
    """The distances of some pairs of devices, one row a pair."""

    distance_m: F64
    """The median distance, given the RSSI and the positions."""
    at_most_m: F64
    """The distance that is exceeded only with a small probability, given the RSSI and the positions."""
    by_rssi_m: F64
    """The median distance, given the RSSI alone. Only this may go to a tracker, which already knows the positions."""
    by_rssi_at_most_m: F64
    """The distance that is not exceeded nine times in ten, given the RSSI alone."""


def estimate_ranges(rssi: F64, exponent: float, apart_m: F64, accuracy_m: F64) -> Ranges:
    """Estimate each pair's distance from the RSSI that it would have if both devices had the usual level.

    `apart_m` is the distance between the two positions, and `accuracy_m` the root of the sum of their squared
    accuracies. Both are NaN where a device has no position.
    """
    starts = range(0, max(len(rssi), 1), _PAIRS_AT_ONCE)
    chunks = [slice(start, start + _PAIRS_AT_ONCE) for start in starts]
    ranges = [_ranges(rssi[chunk], exponent, apart_m[chunk], accuracy_m[chunk]) for chunk in chunks]
    return Ranges._make(map(np.concatenate, zip(*ranges, strict=True)))


def _ranges(rssi: F64, exponent: float, apart_m: F64, accuracy_m: F64) -> Ranges:
    excess_db = rssi[:, None] - (DEFAULT_LEVEL_DB - 10 * exponent * np.log10(_DISTANCES_M))
    by_rssi = -0.5 * (excess_db / np.where(excess_db > 0, _STRONG_SPREAD_DB, _WEAK_SPREAD_DB)) ** 2
    by_positions = np.nan_to_num(_position_log_likelihood(apart_m[:, None], accuracy_m[:, None] / _RADIUS_PER_SIGMA))
    tail_probability = np.where(np.isnan(apart_m), _TAIL_PROBABILITY_WITHOUT_POSITIONS, _TAIL_PROBABILITY)
    return Ranges(*_quantiles_m(by_rssi + by_positions, 0.5, 1 - tail_probability), *_quantiles_m(by_rssi, 0.5, 0.9))


def _position_log_likelihood(apart_m: F64, sigma_m: F64) -> F64:
    """Score each true distance by how well it explains the positions: a Rice distribution, with heavier tails."""
    freedom = _POSITION_DEGREES_OF_FREEDOM
    radial = -(freedom + 2) / 2 * np.log1p(((apart_m - _DISTANCES_M) / sigma_m) ** 2 / freedom)
    around = -0.5 * np.log1p(2 * np.pi * apart_m * _DISTANCES_M / sigma_m**2)  # About ln(exp(-x) I0(x)).
    log_likelihood: F64 = radial + around
    return log_likelihood


def _quantiles_m(log_posterior: F64, *shares: float | F64) -> list[F64]:
    """Find the distances below which these shares of each row's posterior lie."""
    weights = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
    below = np.cumsum(weights, axis=1)
    rows, step = np.arange(len(weights)), _DISTANCES_M[1] / _DISTANCES_M[0]
    quantiles = []
    for share in shares:
        wanted = share * below[:, -1]
        cell = np.argmax(below >= wanted[:, None], axis=1)
        quantiles.append(_DISTANCES_M[cell] * step ** (0.5 - (below[rows, cell] - wanted) / weights[rows, cell]))
    return quantiles
