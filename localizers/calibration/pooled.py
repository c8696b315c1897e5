"""The default calibration: one slope for the site, and two gains for each anchor.

    RSSI - expected = level - 10 × Δexponent × log10(distance) - loss × depth + receiver's gain + emitter's gain + noise

A dozen links cannot fix a slope of their own, so the slope is pooled. Every term has a prior at zero, which is the
model before calibration, and the noise is a Student-t; few, collinear or wild links therefore change little.

In a large site most links are too weak to be heard, and those that are heard are the lucky ones. Taken as they come,
they make distance and shelves seem to cost far less than they do, so the fit takes their expected luck off first.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from aisleway.arrays import F64
from localizers.calibration.links import AnchorLinks, ExpectedLinks
from localizers.radio_model import DEFAULT_EXPONENT

DEGREES_OF_FREEDOM = 4.0

_ROUNDS = 25
_GAIN_FREEDOM = 2.0
_LINKS_FOR_AN_ODD_GAIN = 4
_LINKS_FOR_A_SLOPE = 10
"""With fewer, the priors of slope and gains narrow, so that it is the site's level that explains them."""
_GAIN_PRIOR_ANCHORS = 2.0
_LINK_NOISE_DB = 4.0
_NOISE_PRIOR_LINKS = 10.0
_READING_NOISE_DB = 4.0
_WILD_DB = 40.0
_LINKS_FOR_A_SENSITIVITY = 50
_CROWDED_DB = 1.5
"""The weakest twentieth of the links lies within this where a receiver's limit cuts them off, and else within 4 dB."""
_DEAFEST_DB = -80.0


class Priors(NamedTuple):
    """The spread to expect in each term."""

    level_db: float = 15.0
    """Access points are some 20 dB louder than beacons."""
    exponent: float = 1.0
    """Real buildings have exponents from 1.5 to 4."""
    obstacle_db_per_m: float = 3.0
    gain_db: float = 3.0


SINCE_A_SURVEY = Priors(exponent=0.1, gain_db=1.5)


class PooledFit(NamedTuple):
    level_db: float
    exponent_change: float
    obstacle_db_per_m: float
    receiver_db: F64
    emitter_db: F64
    noise_db: float
    """What is left of a well-measured link."""

    def site_part(self, expected: ExpectedLinks) -> F64:
        """The fitted RSSI without the anchors' gains."""
        slope_db = 10 * self.exponent_change * expected.decades
        return expected.rssi + self.level_db - slope_db - self.obstacle_db_per_m * expected.depth_m

    def variance(self, links: AnchorLinks) -> F64:
        return self.noise_db**2 + _READING_NOISE_DB**2 / links.readings


def independence(links: AnchorLinks, anchors: int) -> F64:
    """The two directions of a link cross the same shelves, so they are worth less than two links."""
    both = np.isin(links.receiver * anchors + links.emitter, links.emitter * anchors + links.receiver)
    return np.where(both, 0.6, 1.0)


def sensitivity_db(links: AnchorLinks) -> float | None:
    """The strength below which the gateways hear nothing, if the links reach down to it."""
    if len(links.rssi) < _LINKS_FOR_A_SENSITIVITY:
        return None
    lowest, low = np.quantile(links.rssi, (0.01, 0.05)).tolist()
    return lowest - 0.5 if low - lowest < _CROWDED_DB and lowest < _DEAFEST_DB else None  # RSSI is rounded.


def fit_pooled(
    links: AnchorLinks, expected: ExpectedLinks, anchors: int, priors: Priors, sensitivity_db: float | None = None
) -> PooledFit:
    """Expectation-maximisation, one group of terms at a time. The spreads of gains and noise are learned too."""
    excess = links.rssi - expected.rssi
    design = np.stack((np.ones(len(excess)), -10 * expected.decades, -expected.depth_m))
    worth = independence(links, anchors) * (np.abs(excess) < _WILD_DB + 10 * expected.depth_m)
    enough = min(1.0, np.sqrt(max(len(excess), 1) / _LINKS_FOR_A_SLOPE))
    priors = priors._replace(exponent=enough * priors.exponent, gain_db=enough * priors.gain_db)
    ends = (links.receiver, links.emitter)
    well_linked = [np.bincount(end, minlength=anchors) >= _LINKS_FOR_AN_ODD_GAIN for end in ends]
    site, gains, gain_variances = np.zeros(3), np.zeros((2, anchors)), np.full(2, priors.gain_db**2)
    fit = PooledFit(0.0, 0.0, 0.0, gains[0], gains[1], _LINK_NOISE_DB)
    residual = excess - (np.median(excess) if len(excess) else 0.0)
    for done in range(_ROUNDS):
        if done and sensitivity_db is not None:
            fitted = expected.rssi + excess - residual
            # Where nothing makes links stray from the model, nothing makes readings fade.
            spread_db = np.hypot(fit.noise_db, min(1.5 * fit.noise_db, _READING_NOISE_DB))
            unlucky = links.rssi - _luck_db(fitted, sensitivity_db, spread_db)
            excess, residual = unlucky - expected.rssi, unlucky - fitted
        variance = fit.variance(links)
        typical = (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM + residual**2 / variance)
        weight = worth * typical / variance
        ungained = excess - gains[0][ends[0]] - gains[1][ends[1]]
        site = _solve_site(design, weight, ungained, priors)
        residual = ungained - (site[:, None] * design).sum(axis=0)
        doubt = np.zeros(len(excess))
        for side, end in enumerate(ends):
            residual += gains[side][end]
            evidence = np.bincount(end, weight, anchors)
            # The gains' prior is a Student-t too: one gateway of another make must not be shrunk toward the rest.
            usual = (_GAIN_FREEDOM + 1) / (_GAIN_FREEDOM + gains[side] ** 2 / gain_variances[side])
            usual[~well_linked[side]] = 1.0
            precision, heard = evidence + usual / gain_variances[side], evidence > 0
            gains[side] = np.bincount(end, weight * residual, anchors) / precision
            gains[side][heard] -= gains[side][heard].sum() / (heard.sum() + 1)  # What all share is the site's level.
            residual -= gains[side][end]
            doubt += 1 / precision[end]
            squares = (gains[side] ** 2 + 1 / precision)[heard].sum() + _GAIN_PRIOR_ANCHORS * priors.gain_db**2
            gain_variances[side] = squares / (heard.sum() + _GAIN_PRIOR_ANCHORS)
        squares = (worth * typical * (residual**2 + doubt - _READING_NOISE_DB**2 / links.readings)).sum()
        noise_variance = (max(squares, 0.0) + _NOISE_PRIOR_LINKS * _LINK_NOISE_DB**2) / (
            worth.sum() + _NOISE_PRIOR_LINKS
        )
        fit = PooledFit(site[0], site[1], site[2], gains[0], gains[1], float(np.sqrt(noise_variance)))
    return fit


def _luck_db(mean_db: F64, sensitivity_db: float, spread_db: float) -> F64:
    """By how much a Gaussian's mean rises when all below the sensitivity is cut off: σ × the inverse Mills ratio."""
    return np.asarray(spread_db * np.sqrt(2 / np.pi) / erfcx((sensitivity_db - mean_db) / (spread_db * np.sqrt(2))))


def _solve_site(design: F64, weight: F64, excess: F64, priors: Priors) -> F64:
    """Ridge regression, in which an obstacle may not amplify."""
    normal = np.einsum("ik,jk->ij", design * weight, design) + np.diag(np.array(priors[:3]) ** -2)
    evidence = (design * weight * excess).sum(axis=1)
    site = np.linalg.solve(normal, evidence)
    return site if site[2] >= 0 else np.append(np.linalg.solve(normal[:2, :2], evidence[:2]), 0.0)


def for_ranging(fit: PooledFit, exponent: float, decades: F64) -> PooledFit:
    """Steepen a slope that came out flatter than free space. `exponent` is the one that the fit changes.

    The fit predicts RSSI from distance, but a tracker asks for distance from RSSI, and that regression is steeper the
    noisier the links are. Their geometric mean serves both: √(n² + noise² / variance of 10 × log10(distance)).
    """
    if len(decades) < 2:
        return fit
    fitted = max(exponent + fit.exponent_change, 1.0)
    both_ways = np.sqrt(fitted**2 + fit.noise_db**2 / max(100 * decades.var(), 1e-6))
    change = min(both_ways, max(fitted, DEFAULT_EXPONENT)) - exponent
    return fit._replace(
        level_db=fit.level_db + 10 * (change - fit.exponent_change) * decades.mean(), exponent_change=change
    )
