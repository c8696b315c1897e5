"""The expectation step of blind calibration: the posterior of where a snapshot was taken, and the moments under it.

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
"""The kinds of link in a snapshot: ignored, measured, heard near the sensitivity, or not heard. The last two are
censored."""

_SILENT_ANYWAY, _FAINT_ANYWAY = 0.3, 0.01
"""The probabilities that a link is silent, or faint, however strong its signal. Scanners pause, and beacons may
advertise seldom."""
_LOGISTIC_PER_SIGMA = 1.7
"""The steepness at which a logistic curve approximates the standard normal distribution function."""
_NEGLIGIBLE = 1e-4
"""The posterior probability below which a candidate is left out of the covariance."""


class Evidence(NamedTuple):
    """The snapshots as the kernel reads them, with one row per snapshot."""

    kinds: I8
    rssi: F32
    """Each link's RSSI, less the gains that are assumed for its anchor and its device."""
    threshold_db: F32
    """Each link's censoring threshold, less the same gains as `rssi`."""
    level_variance: F64
    """The variance of the snapshot's level about the assumed one."""


class Moments(NamedTuple):
    """The expectations under each snapshot's posterior, with one row per snapshot."""

    places: F64
    """The posterior mean of x and y."""
    misfit: F64
    """The sum of the squared residuals of the heard links, at the best level."""
    weight: F64
    """Each link's weight, where a heard link has 1."""
    means: F64
    """Each link's mean regressor for each of the site-wide terms, and then its mean residual."""
    covariance: F64
    """The covariance of the regressors and the residual over the candidates, summed over the links."""


def empty_moments(snapshots: int, links: int) -> Moments:
    """Return zeroed moments for `expect` to fill."""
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
    """Compute one snapshot's moments into row `row` of `out`, which must be zero beforehand.

    `scratch` has three layers of the shape of `expected`, which must have at least two rows.
    """
    residual, link_weight, posterior, misfit = scratch[0], scratch[1], scratch[2, 0], scratch[2, 1]
    top = -1e30
    for c in range(len(log_prior)):
        for k in range(len(expected)):
            residual[k, c] = evidence.rssi[row, k] - expected[k, c]
            for term in range(SITE_TERMS):
                residual[k, c] += terms[term] * losses[term, k, c]
        misfit[c], log_likelihood = _likelihood(row, c, variance, evidence, residual, link_weight)
        posterior[c] = log_prior[c] + log_likelihood
        top = max(top, posterior[c])
    total = 0.0
    for c in range(len(log_prior)):
        posterior[c] = np.exp(posterior[c] - top)
        total += posterior[c]
    for c in range(len(log_prior)):
        posterior[c] /= total
        out.misfit[row] += posterior[c] * misfit[c]
        out.places[row, 0] += posterior[c] * places[c, 0]
        out.places[row, 1] += posterior[c] * places[c, 1]
    _means(posterior, residual, link_weight, losses, out.weight[row], out.means[row])
    level_prior_weight = variance / evidence.level_variance[row]
    _covariance(
        posterior, residual, link_weight, losses, level_prior_weight, out.means[row], scratch[2, 1], out.covariance[row]
    )


@kernel
def _likelihood(
    row: int, c: int, variance: float, evidence: Evidence, residual: F64, link_weight: F64
) -> tuple[float, float]:
    """Return one candidate's misfit and log likelihood, and replace its censored residuals by equivalent ones."""
    kinds, heard, total, squares = evidence.kinds[row], 0, 0.0, 0.0
    for k in range(len(kinds)):
        link_weight[k, c] = kinds[k] == HEARD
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
            link_weight[k, c] = (1 - anyway) * weaker * (1 - weaker) / likelihood * _LOGISTIC_PER_SIGMA**2 / 2
            residual[k, c] = level - 2 / steepness
    return misfit, float(np.log(censored) - misfit / (2 * variance))


@kernel
def _means(posterior: F64, residual: F64, link_weight: F64, losses: F32, weight: F64, means: F64) -> None:
    """Accumulate each link's posterior weight into `weight`, and its weighted means into `means`."""
    for k in range(len(weight)):
        for c in range(len(posterior)):
            joint_weight = posterior[c] * link_weight[k, c]
            weight[k] += joint_weight
            means[SITE_TERMS, k] += joint_weight * residual[k, c]
            for term in range(SITE_TERMS):
                means[term, k] -= joint_weight * losses[term, k, c]
        for term in range(SITE_TERMS + 1):
            means[term, k] /= weight[k] + 1e-12


@kernel
def _covariance(
    posterior: F64,
    residual: F64,
    link_weight: F64,
    losses: F32,
    level_prior_weight: float,
    means: F64,
    scratch: F64,
    covariance: F64,
) -> None:
    """Accumulate the posterior covariance of the regressors and the residual into `covariance`.

    The part that all of a candidate's links share is attributed to the snapshot's level, and is subtracted.
    """
    size = SITE_TERMS + 1
    apart, shared = scratch[:size], scratch[size : 2 * size]
    for c in range(len(posterior)):
        if posterior[c] < _NEGLIGIBLE:
            continue
        shared[:], total = 0, level_prior_weight
        for k in range(means.shape[1]):
            total += link_weight[k, c]
            for i in range(size):
                apart[i] = (residual[k, c] if i == SITE_TERMS else -losses[i, k, c]) - means[i, k]
                shared[i] += link_weight[k, c] * apart[i]
                for j in range(i + 1):
                    covariance[i, j] += posterior[c] * link_weight[k, c] * apart[i] * apart[j]
        for i in range(size):
            for j in range(i + 1):
                covariance[i, j] -= posterior[c] * shared[i] * shared[j] / total
                covariance[j, i] = covariance[i, j]
