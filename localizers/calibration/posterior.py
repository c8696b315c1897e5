"""The expectation step of blind calibration: where one snapshot was taken, and what it then says of the radio.

Each candidate place is weighed by a Gaussian likelihood, with the snapshot's level integrated out. An anchor that was
silent, or heard only at the edge of the receiver's range, is a censored reading: it says only that the signal was
weaker than the threshold. It enters the next least-squares step as the reading that would have the same slope and
curvature of the log likelihood.
"""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, F64, I8
from localizers.calibration.snapshots import SITE_TERMS
from localizers.kernel import entry_kernel, kernel

UNUSED, HEARD, FAINT, SILENT = range(4)
"""These say what a snapshot's link is evidence of."""

_SILENT_ANYWAY, _FAINT_ANYWAY = 0.3, 0.01
"""The chances of either whatever the signal's strength. Scanners pause, and beacons may advertise seldom."""
_LOGISTIC_PER_SIGMA = 1.7
_NEGLIGIBLE = 1e-4


class Evidence(NamedTuple):
    """The snapshots as the kernel reads them, one row a snapshot."""

    kinds: I8
    rssi: F32
    """Each link's RSSI, less the gains that are assumed for its anchor and its device."""
    threshold_db: F32
    """Each link's threshold for censoring, less the same."""
    level_variance: F64
    """The variance of the snapshot's level about the assumed one."""


class Moments(NamedTuple):
    """Expectations under each snapshot's posterior, one row a snapshot."""

    places: F64
    misfit: F64
    """The sum of the squared residuals of the heard links, at the best level."""
    weight: F64
    """What each link is worth, as a share of a heard one."""
    means: F64
    """For each of the site's terms, and then for the residual, this holds each link's mean."""
    covariance: F64
    """The covariance of those over the candidates, summed over the links."""


def empty_moments(snapshots: int, links: int) -> Moments:
    terms = SITE_TERMS + 1
    shapes = ((2,), (), (links,), (terms, links), (terms, terms))
    return Moments(*(np.zeros((snapshots, *shape)) for shape in shapes))


@entry_kernel
def expect(
    row: int,
    places: F32,
    log_prior: F32,
    expected: F32,
    losses: F32,
    terms: F64,
    variance: float,
    evidence: Evidence,
    scratch: F64,
    out: Moments,
) -> None:
    """Fill one row of `out`, which is 0 at first. `scratch` has three layers like `expected`, of at least two rows."""
    residual, worth, chance, misfit = scratch[0], scratch[1], scratch[2, 0], scratch[2, 1]
    top = -1e30
    for c in range(len(log_prior)):
        for k in range(len(expected)):
            residual[k, c] = evidence.rssi[row, k] - expected[k, c]
            for term in range(SITE_TERMS):
                residual[k, c] += terms[term] * losses[term, k, c]
        misfit[c], log_likelihood = _likelihood(row, c, variance, evidence, residual, worth)
        chance[c] = log_prior[c] + log_likelihood
        top = max(top, chance[c])
    total = 0.0
    for c in range(len(log_prior)):
        chance[c] = np.exp(chance[c] - top)
        total += chance[c]
    for c in range(len(log_prior)):
        chance[c] /= total
        out.misfit[row] += chance[c] * misfit[c]
        out.places[row, 0] += chance[c] * places[c, 0]
        out.places[row, 1] += chance[c] * places[c, 1]
    _means(chance, residual, worth, losses, out.weight[row], out.means[row])
    looseness = variance / evidence.level_variance[row]
    _covariance(chance, residual, worth, losses, looseness, out.means[row], scratch[2, 1], out.covariance[row])


@kernel
def _likelihood(
    row: int, c: int, variance: float, evidence: Evidence, residual: F64, worth: F64
) -> tuple[float, float]:
    """Return one candidate's misfit and log likelihood, and replace its censored residuals by equivalent ones."""
    kinds, heard, total, squares = evidence.kinds[row], 0, 0.0, 0.0
    for k in range(len(kinds)):
        worth[k, c] = kinds[k] == HEARD
        if kinds[k] == HEARD:
            heard, total, squares = heard + 1, total + residual[k, c], squares + residual[k, c] ** 2
    level = total / (heard + variance / evidence.level_variance[row])
    misfit, censored, steepness = squares - total * level, 1.0, _LOGISTIC_PER_SIGMA / np.sqrt(variance)
    for k in range(len(kinds)):
        if kinds[k] >= FAINT:
            below_db = evidence.threshold_db[row, k] - (evidence.rssi[row, k] - residual[k, c]) - level
            weaker = 1 / (1 + np.exp(-min(max(steepness * below_db, -20.0), 20.0)))
            anyway = _SILENT_ANYWAY if kinds[k] == SILENT else _FAINT_ANYWAY
            likelihood = anyway + (1 - anyway) * weaker
            censored *= likelihood
            worth[k, c] = (1 - anyway) * weaker * (1 - weaker) / likelihood * _LOGISTIC_PER_SIGMA**2 / 2
            residual[k, c] = level - 2 / steepness
    return misfit, float(np.log(censored) - misfit / (2 * variance))


@kernel
def _means(chance: F64, residual: F64, worth: F64, losses: F32, weight: F64, means: F64) -> None:
    for k in range(len(weight)):
        for c in range(len(chance)):
            share = chance[c] * worth[k, c]
            weight[k] += share
            means[SITE_TERMS, k] += share * residual[k, c]
            for term in range(SITE_TERMS):
                means[term, k] -= share * losses[term, k, c]
        for term in range(SITE_TERMS + 1):
            means[term, k] /= weight[k] + 1e-12


@kernel
def _covariance(
    chance: F64, residual: F64, worth: F64, losses: F32, looseness: float, means: F64, spare: F64, covariance: F64
) -> None:
    """What all the links of a candidate share is put down to the snapshot's level, and is taken off."""
    size = SITE_TERMS + 1
    apart, shared = spare[:size], spare[size : 2 * size]
    for c in range(len(chance)):
        if chance[c] < _NEGLIGIBLE:
            continue
        shared[:], total = 0, looseness
        for k in range(means.shape[1]):
            total += worth[k, c]
            for i in range(size):
                apart[i] = (residual[k, c] if i == SITE_TERMS else -losses[i, k, c]) - means[i, k]
                shared[i] += worth[k, c] * apart[i]
                for j in range(i + 1):
                    covariance[i, j] += chance[c] * worth[k, c] * apart[i] * apart[j]
        for i in range(size):
            for j in range(i + 1):
                covariance[i, j] -= chance[c] * shared[i] * shared[j] / total
                covariance[j, i] = covariance[i, j]
