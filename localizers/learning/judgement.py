"""The two decisions that rest on misfits: which devices to leave out, and whether a candidate is clearly better."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from aisleway.arrays import F64, I64, Bool

_FEWEST_TO_COMPARE = 5
"""The number of devices below which none is called an outlier, and each walk counts as a trial of its own."""
_OUTLIER_SPREADS, _OUTLIER_RATIO = 4.0, 1.3
"""How far above the median device's misfit an outlier's lies, in robust standard deviations and also as a ratio."""
_SPREAD_PER_MAD = 1.48
_LEAST_GAIN = 0.01
"""The share by which a candidate must surely lower the misfit."""
_CONFIDENCE = 0.95
_MAX_LOG_RATIO = 0.5
"""The limit on what one device can say for or against a candidate."""


class Comparison(NamedTuple):
    """How a candidate's misfit compares with that of the model in force, on the same held-out walks."""

    gain: float
    """The share by which the candidate's misfit is lower."""
    least_gain: float
    """The one-sided 95% confidence bound on `gain`, or -1 with fewer than two trials."""
    trials: int
    """The number of devices, or of walks where devices are few, that were compared."""

    @property
    def is_clear(self) -> bool:
        """Whether the candidate is clearly better."""
        return self.least_gain > _LEAST_GAIN


def outlying_walks(misfits: F64, visitor: I64) -> Bool:
    """Return which walks are of devices that the model fits far worse than it fits most."""
    device, is_outlier = np.unique(visitor, return_inverse=True)[1], np.zeros(len(visitor), np.bool_)
    for column in misfits.T:
        means = _means(column, device)
        if np.count_nonzero(known := np.isfinite(means)) >= _FEWEST_TO_COMPARE:
            median = np.median(means[known])
            spread = _SPREAD_PER_MAD * np.median(np.abs(means[known] - median))
            is_outlier |= means[device] > max(median + _OUTLIER_SPREADS * spread, _OUTLIER_RATIO * median)
    return is_outlier


def compare(candidate: F64, in_force: F64, visitor: I64) -> Comparison:
    """Compare two tables of the same walks' misfits by a paired t-test on their log ratios, with a vote per device."""
    ratios = np.clip(np.log((in_force + 1e-3) / (candidate + 1e-3)), -_MAX_LOG_RATIO, _MAX_LOG_RATIO)
    devices, trial = np.unique(visitor, return_inverse=True)
    if len(devices) < _FEWEST_TO_COMPARE:
        trial = np.arange(len(visitor))
    gains = _means(ratios.ravel(), np.repeat(trial, ratios.shape[1]))
    gains = gains[np.isfinite(gains)]
    if len(gains) < 2:
        return Comparison(0.0, -1.0, len(gains))
    bound = gains.mean() - stdtrit(len(gains) - 1, _CONFIDENCE) * gains.std(ddof=1) / np.sqrt(len(gains))
    return Comparison(float(-np.expm1(-gains.mean())), float(-np.expm1(-bound)), len(gains))


def _means(values: F64, group: I64) -> F64:
    """Return each group's mean of the values that are numbers, or NaN if it has none."""
    counts = np.bincount(group, np.isfinite(values))
    return np.asarray(np.bincount(group, np.nan_to_num(values)) / np.where(counts > 0, counts, np.nan))
