"""The calibration by regression of Qiu, Lin and Tseng.

Their paper is "BLE-based Collaborative Indoor Localization with Adaptive Multi-lateration and Mobile Encountering". It
fits log10(distance) = α × RSSI + β for each emitter (equation 1) and for the whole site (equation 2).
"""

import numpy as np

from aisleway.arrays import F64
from aisleway.messages import RangingLine
from localizers.calibration.links import AnchorLinks
from localizers.radio_model import EXPONENT_RANGE

_LEVEL_RANGE_DB = (-100.0, -20.0)
_MIN_SPREAD_DECADES = 0.05


def ranging_line(level_db: float, exponent: float) -> RangingLine:
    """Return the line that solves RSSI = level - 10 × exponent × log10(distance) for log10(distance)."""
    return RangingLine(round(-0.1 / float(exponent), 6), round(0.1 * float(level_db) / float(exponent), 4))


def level_and_exponent(line: RangingLine) -> tuple[float, float]:
    """Return the RSSI at 1 m and the path-loss exponent that a ranging line stands for."""
    return -line.beta / line.alpha, -0.1 / line.alpha


def regress(rssi: F64, decades: F64) -> RangingLine | None:
    """Fit a line by least squares, or return None if the samples give none that is physically plausible."""
    if len(rssi) < 2 or decades.std() < _MIN_SPREAD_DECADES or rssi.std() == 0:
        return None
    alpha = float(((rssi - rssi.mean()) * decades).mean() / rssi.var())
    if alpha >= 0:
        return None
    line = RangingLine(alpha, float(decades.mean() - alpha * rssi.mean()))
    level_db, exponent = level_and_exponent(line)
    possible = (
        EXPONENT_RANGE[0] <= exponent <= EXPONENT_RANGE[1] and _LEVEL_RANGE_DB[0] <= level_db <= _LEVEL_RANGE_DB[1]
    )
    return line if possible else None


def regress_site(links: AnchorLinks, decades: F64) -> RangingLine | None:
    """Fit the whole site's line, with one sample per pair of anchors: the mean of its two directions."""
    low, high = np.minimum(links.receiver, links.emitter), np.maximum(links.receiver, links.emitter)
    _, pair, directions = np.unique((low.astype(np.int64) << 32) + high, return_inverse=True, return_counts=True)
    return regress(np.bincount(pair, links.rssi) / directions, np.bincount(pair, decades) / directions)


def regress_emitters(links: AnchorLinks, decades: F64) -> dict[int, RangingLine]:
    """Fit a line for each emitter whose links give a plausible one, and return the lines by anchor index."""
    lines = {}
    for emitter in np.unique(links.emitter).tolist():
        rows = links.emitter == emitter
        if line := regress(links.rssi[rows], decades[rows]):
            lines[emitter] = line
    return lines
