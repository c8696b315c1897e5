"""The default calibration from links between anchors: one path-loss slope for the site, and two gains for each anchor.

    RSSI - expected = level - 10 × Δexponent × log10(distance) - loss × depth + receiver's gain + emitter's gain + noise

A dozen links cannot fix a slope of their own, so the slope is pooled. Every term has a prior at zero, which is the
model before calibration, and the noise is a Student's t. Few, collinear or outlying links therefore change little.

In a large site most links are too weak to be heard, so the sample is truncated at the receivers' sensitivity. Taken as
they come, the heard links make distance and shelves seem to cost far less than they do, so the fit first subtracts
their expected truncation bias.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from aisleway.arrays import F64
from localizers.calibration.links import AnchorLinks, ExpectedLinks
from localizers.radio_model import DEFAULT_EXPONENT

DEGREES_OF_FREEDOM = 4.0
"""The degrees of freedom of the Student's t distribution of a link's noise."""

_ROUNDS = 25
_GAIN_FREEDOM = 2.0
"""The degrees of freedom of the Student's t prior on the anchors' gains."""
_LINKS_FOR_AN_OUTLYING_GAIN = 4
"""The number of links that an anchor needs for its gain to get the heavy-tailed prior, and not a Gaussian one."""
_LINKS_FOR_A_SLOPE = 10
"""The number of links below which the priors of slope and gains narrow, so that the site's level explains the links."""
_GAIN_PRIOR_ANCHORS = 2.0
"""The weight of the prior on the gains' variance, as a number of anchors."""
_LINK_NOISE_DB = 4.0
_NOISE_PRIOR_LINKS = 10.0
"""The weight of `_LINK_NOISE_DB` as the prior on the noise, as a number of links."""
_READING_NOISE_DB = 4.0
_OUTLIER_DB = 40.0
"""How far a link with no obstacles may be from the model before it is left out. Each metre of obstacle adds 10 dB."""
_LINKS_FOR_A_SENSITIVITY = 50
_CUTOFF_GAP_DB = 1.5
"""The gap between the links' 1st and 5th percentiles of RSSI below which they count as truncated by the receivers'
sensitivity. Without truncation, the gap is about 4 dB."""
_WORST_SENSITIVITY_DB = -80.0
"""The highest RSSI that is believed to be a receiver's sensitivity."""


class Priors(NamedTuple):
    """The prior standard deviation of each term of the pooled fit."""

    level_db: float = 15.0
    """The prior standard deviation of the site's level. Access points are some 20 dB louder than beacons."""
    exponent: float = 1.0
    """The prior standard deviation of the path-loss exponent. Real buildings have exponents from 1.5 to 4."""
    obstacle_db_per_m: float = 3.0
    gain_db: float = 3.0


PRIORS_AFTER_SURVEY = Priors(exponent=0.1, gain_db=1.5)
"""The narrower priors of a surveyed site, where only the drift since the survey is left to learn."""


class PooledFit(NamedTuple):
    """The result of a pooled fit, as changes to the uncorrected model. The gains have one entry per anchor."""

    level_db: float
    exponent_change: float
    obstacle_db_per_m: float
    receiver_db: F64
    emitter_db: F64
    noise_db: float
    """The scale of the residual of a link that has many readings."""

    def rssi_without_gains(self, expected: ExpectedLinks) -> F64:
        """Return each link's fitted RSSI, without the anchors' gains."""
        slope_db = 10 * self.exponent_change * expected.decades
        return expected.rssi + self.level_db - slope_db - self.obstacle_db_per_m * expected.depth_m

    def variance(self, links: AnchorLinks) -> F64:
        """Return the variance of each link's residual, which is larger for a link with few readings."""
        return self.noise_db**2 + _READING_NOISE_DB**2 / links.readings


def link_weights(links: AnchorLinks, anchors: int) -> F64:
    """Return each link's weight, which is under 1 if its reverse is there too, since both cross the same shelves."""
    both = np.isin(links.receiver * anchors + links.emitter, links.emitter * anchors + links.receiver)
    return np.where(both, 0.6, 1.0)


def sensitivity_db(links: AnchorLinks) -> float | None:
    """Return the RSSI below which the gateways hear nothing, or None if the links do not show such a limit."""
    if len(links.rssi) < _LINKS_FOR_A_SENSITIVITY:
        return None
    lowest, low = np.quantile(links.rssi, (0.01, 0.05)).tolist()
    # RSSI is rounded to whole dB, so the limit lies half a dB below the weakest value.
    return lowest - 0.5 if low - lowest < _CUTOFF_GAP_DB and lowest < _WORST_SENSITIVITY_DB else None


def fit_pooled(
    links: AnchorLinks, expected: ExpectedLinks, anchors: int, priors: Priors, sensitivity_db: float | None = None
) -> PooledFit:
    """Fit the model by expectation-maximisation, one group of terms at a time.

    The variances of the gains and of the noise are learned too. If `sensitivity_db` is given, the links are corrected
    for truncation at that RSSI.
    """
    excess = links.rssi - expected.rssi
    design = np.stack((np.ones(len(excess)), -10 * expected.decades, -expected.depth_m))
    base_weight = link_weights(links, anchors) * (np.abs(excess) < _OUTLIER_DB + 10 * expected.depth_m)
    narrowing = min(1.0, np.sqrt(max(len(excess), 1) / _LINKS_FOR_A_SLOPE))
    priors = priors._replace(exponent=narrowing * priors.exponent, gain_db=narrowing * priors.gain_db)
    ends = (links.receiver, links.emitter)
    well_linked = [np.bincount(end, minlength=anchors) >= _LINKS_FOR_AN_OUTLYING_GAIN for end in ends]
    site, gains, gain_variances = np.zeros(3), np.zeros((2, anchors)), np.full(2, priors.gain_db**2)
    fit = PooledFit(0.0, 0.0, 0.0, gains[0], gains[1], _LINK_NOISE_DB)
    residual = excess - (np.median(excess) if len(excess) else 0.0)
    for iteration in range(_ROUNDS):
        if iteration and sensitivity_db is not None:
            fitted = expected.rssi + excess - residual
            # Fading is limited by the links' noise: a site with little shadowing has little multipath too.
            spread_db = np.hypot(fit.noise_db, min(1.5 * fit.noise_db, _READING_NOISE_DB))
            unbiased = links.rssi - _truncation_bias_db(fitted, sensitivity_db, spread_db)
            excess, residual = unbiased - expected.rssi, unbiased - fitted
        variance = fit.variance(links)
        robust_weight = (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM + residual**2 / variance)
        weight = base_weight * robust_weight / variance
        without_gains = excess - gains[0][ends[0]] - gains[1][ends[1]]
        site = _solve_site(design, weight, without_gains, priors)
        residual = without_gains - (site[:, None] * design).sum(axis=0)
        uncertainty = np.zeros(len(excess))
        for side, end in enumerate(ends):
            residual += gains[side][end]
            evidence = np.bincount(end, weight, anchors)
            # The gains' prior is a Student-t too: one gateway of another make must not be shrunk toward the rest.
            prior_weight = (_GAIN_FREEDOM + 1) / (_GAIN_FREEDOM + gains[side] ** 2 / gain_variances[side])
            prior_weight[~well_linked[side]] = 1.0
            precision, heard = evidence + prior_weight / gain_variances[side], evidence > 0
            gains[side] = np.bincount(end, weight * residual, anchors) / precision
            gains[side][heard] -= gains[side][heard].sum() / (heard.sum() + 1)  # A common gain belongs to the level.
            residual -= gains[side][end]
            uncertainty += 1 / precision[end]
            squares = (gains[side] ** 2 + 1 / precision)[heard].sum() + _GAIN_PRIOR_ANCHORS * priors.gain_db**2
            gain_variances[side] = squares / (heard.sum() + _GAIN_PRIOR_ANCHORS)
        squares = (
            base_weight * robust_weight * (residual**2 + uncertainty - _READING_NOISE_DB**2 / links.readings)
        ).sum()
        noise_variance = (max(squares, 0.0) + _NOISE_PRIOR_LINKS * _LINK_NOISE_DB**2) / (
            base_weight.sum() + _NOISE_PRIOR_LINKS
        )
        fit = PooledFit(site[0], site[1], site[2], gains[0], gains[1], float(np.sqrt(noise_variance)))
    return fit


def _truncation_bias_db(mean_db: F64, sensitivity_db: float, spread_db: float) -> F64:
    """Return how much a Gaussian's mean rises when it is truncated at the sensitivity: σ × the inverse Mills ratio."""
    return np.asarray(spread_db * np.sqrt(2 / np.pi) / erfcx((sensitivity_db - mean_db) / (spread_db * np.sqrt(2))))


def _solve_site(design: F64, weight: F64, excess: F64, priors: Priors) -> F64:
    """Solve for the site's level, exponent and obstacle loss by ridge regression. The loss may not be negative."""
    normal = np.einsum("ik,jk->ij", design * weight, design) + np.diag(np.array(priors[:3]) ** -2)
    evidence = (design * weight * excess).sum(axis=1)
    site = np.linalg.solve(normal, evidence)
    return site if site[2] >= 0 else np.append(np.linalg.solve(normal[:2, :2], evidence[:2]), 0.0)


def adjust_for_ranging(fit: PooledFit, exponent: float, decades: F64) -> PooledFit:
    """Return the fit with a steeper slope, if its slope came out flatter than that of free space.

    `exponent` is the one that the fit changes. The fit predicts RSSI from distance, but a tracker infers distance from
    RSSI, and that regression is steeper the noisier the links are. The geometric mean of the two slopes serves both:
    √(n² + noise² / variance of 10 × log10(distance)).
    """
    if len(decades) < 2:
        return fit
    fitted = max(exponent + fit.exponent_change, 1.0)
    both_ways = np.sqrt(fitted**2 + fit.noise_db**2 / max(100 * decades.var(), 1e-6))
    change = min(both_ways, max(fitted, DEFAULT_EXPONENT)) - exponent
    return fit._replace(
        level_db=fit.level_db + 10 * (change - fit.exponent_change) * decades.mean(), exponent_change=change
    )
