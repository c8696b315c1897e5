"""Converts between RSSI and distance by log-distance path loss, as the papers do, and multilaterates from ranges."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F64, I32, I64
from localizers.papers.method import DeviceState, ReadingWindow, vote_floor
from localizers.radio_model import Sources

MAX_LINKS = 8
"""How many of the strongest anchors are used.

Fainter ones are heard only when they fade upward, so their ranges are too short.
"""

_FARTHEST_M = 200.0
_USUAL_MISFIT_DB = 5.0
_IN_RANGE_M = 15.0
_ITERATIONS = 12


def expected_rssi(level_db: F64, exponent: F64, distance_m: F64) -> F64:
    """Return the RSSI at a distance, given the level at 1 m and the path-loss exponent."""
    return np.asarray(level_db - 10 * exponent * np.log10(distance_m))


def range_m(level_db: F64, exponent: F64, rssi: F64) -> F64:
    """Return the distance at which this RSSI is expected, up to `_FARTHEST_M`."""
    return np.asarray(10 ** np.minimum((level_db - rssi) / (10 * exponent), np.log10(_FARTHEST_M)))


class RangingLinks(NamedTuple):
    """A table of one device's links with anchors: each link's RSSI, and its anchor's place and path-loss model."""

    source: I32
    rssi: F64
    places: F64
    height_m: F64
    level_db: F64
    exponent: F64

    def take(self, rows: I64 | slice) -> "RangingLinks":
        return RangingLinks._make(column[rows] for column in self)

    def strongest(self, count: int = MAX_LINKS) -> "RangingLinks":
        return self.take(np.argsort(-self.rssi, kind="stable")[:count])

    def ranges_m(self) -> F64:
        return range_m(self.level_db, self.exponent, self.rssi)

    def horizontal_ranges_m(self) -> F64:
        """Return the horizontal part of each range, without the difference in height."""
        return np.asarray(np.sqrt(np.maximum(self.ranges_m() ** 2 - self.height_m**2, 0)))

    def distances_m(self, points: F64) -> F64:
        """Return the 3D distances from points to the anchors, with a row per point and a column per link."""
        east, north = points[:, :1] - self.places[:, 0], points[:, 1:] - self.places[:, 1]
        return np.asarray(np.sqrt(east**2 + north**2 + self.height_m**2))

    def misfits_db(self, points: F64) -> F64:
        """Return the measured minus the expected RSSI, with a row per point and a column per link."""
        return self.rssi - expected_rssi(self.level_db, self.exponent, self.distances_m(points))


def links_per_reading(window: ReadingWindow, sources: Sources) -> RangingLinks:
    """Return one link for each reading in the window."""
    source = window.source
    places = np.column_stack((sources.x[source], sources.y[source]))
    model = (places, sources.height_m[source], sources.level_db[source, window.column], sources.exponent[source])
    return RangingLinks._make((source, window.rssi, *(column.astype(np.float64) for column in model)))


def mean_links(window: ReadingWindow, sources: Sources) -> RangingLinks:
    """Return one link for each anchor in the window, with its mean RSSI, in the anchors' order."""
    first = np.unique(window.source, return_index=True)[1]
    return links_per_reading(window.take(first), sources)._replace(rssi=window.means()[1])


def on_floor(window: ReadingWindow, sources: Sources, floor: int) -> ReadingWindow:
    return window.take(np.flatnonzero(sources.floor[window.source] == floor))


def update_window(device: DeviceState, heard: ReadingWindow, since: float, sources: Sources) -> bool:
    """Add readings of anchors to the device's window, drop those before `since`, and return whether its floor changed.

    The strongest new reading votes for its anchor's floor.
    """
    device.window = device.window.joined(heard).since(since)
    return len(heard.t) > 0 and vote_floor(device, int(sources.floor[heard.source[heard.rssi.argmax()]]))


def multilaterate(links: RangingLinks) -> F64:
    """Return the position that best fits the ranges, by damped Gauss-Newton least squares.

    A range's error grows with it, so its weight is 1 / range².
    """
    ranges = links.ranges_m()
    weights = ranges**-2 / (ranges**-2).sum()
    place = weights @ links.places
    for _ in range(_ITERATIONS):
        distances = links.distances_m(place[None])[0]
        slopes = (place - links.places) / distances[:, None]
        normal = (slopes.T * weights) @ slopes + 0.1 * np.eye(2)
        move = np.linalg.solve(normal, slopes.T @ (weights * (ranges - distances)))
        place = place + move
        if move @ move < 1e-4:
            break
    return np.asarray(place)


def radio_variance(links: RangingLinks, place: F64) -> float:
    """Return a position's variance in m², from how badly the links fit there and how steeply they change: σ² (JᵀJ)⁻¹.

    Shadowing persists, so no filter averages this away. The papers give no such figure, but the accuracy radius needs
    one.
    """
    misfit2 = ((links.misfits_db(place[None]) ** 2).sum() + _USUAL_MISFIT_DB**2) / (len(links.rssi) + 1)
    db_per_m2 = 10 / np.log(10) * links.exponent / links.distances_m(place[None])[0] ** 2
    slopes = (place - links.places) * db_per_m2[:, None]
    reach_m = min(float(links.ranges_m().min(initial=np.inf)) + 2, _IN_RANGE_M)
    return float(np.trace(np.linalg.inv(slopes.T @ slopes / misfit2 + np.eye(2) / reach_m**2)))
