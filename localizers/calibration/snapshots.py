"""Makes snapshots, the input of blind calibration, and the candidate places at which each may have been taken.

A snapshot is one device's mean RSSI with the anchors around it over a few seconds, at an unknown place.
"""

from typing import NamedTuple

import numpy as np
from msgspec import Struct
from scipy.spatial import KDTree

from aisleway.arrays import F32, I32, Bool
from localizers.free_space import FreeSpace
from localizers.obstruction import depth_m
from localizers.radio_model import FLOOR_LOSS_DB, PIVOT_DB, STOREY_M, Sources, mapped_db

LINKS = 16
"""The number of anchors in a snapshot. They are the nearest, heard or not, since the strongest would be a biased
sample."""
LEAST_HEARD = 3
"""The number of anchors that a snapshot needs readings of. With fewer, some place and level explain any readings."""
EXPONENT, OBSTACLE, SLAB = range(3)
"""The indices of the terms that all links share: the path-loss exponent, and the losses in obstacles and in slabs."""
SITE_TERMS = 3
"""The number of terms that all of a site's links share."""

_CANDIDATES = 128
_STRONGEST = 4
_NEIGHBOURS = 4
_SPACING_RANGE_M = (2.0, 20.0)
_BLOCKED_COST = 3.0
"""The log odds against a candidate place that the plan marks as an obstacle."""
_AMPLITUDE_PER_DB = np.log(10) / 20
_R2_SEQUENCE = np.array((0.7548776662, 0.5698402910))
"""The step of the R2 low-discrepancy sequence, whose multiples modulo 1 cover a square evenly."""


class Snapshot(Struct, array_like=True):
    """One device's mean RSSI with each anchor near it. It holds neither the device's id nor a time."""

    number: int
    """The number of snapshots that the site had taken before this one."""
    visitor: int
    """An anonymous number that the snapshots of one device share, so that they are fitted with one level."""
    floor: int
    device_received: bool
    anchors: I32
    rssi: F32
    """The mean RSSI with each of `anchors`, or NaN for one that was silent."""
    box: tuple[float, float, float, float]
    """The left, bottom, right and top of the area in which the device may have been."""


class Candidates(NamedTuple):
    """The places where a snapshot may have been taken, and what the uncorrected model expects at each."""

    places: F32
    log_prior: F32
    rssi: F32
    """The expected RSSI, with a row for each anchor of the snapshot and a column for each place."""
    losses: F32
    """The dB that one unit of each site-wide term subtracts from `rssi`, with one layer per term."""


class SnapshotGeometry:
    """Makes snapshots of one site's readings, and finds their candidate places."""

    def __init__(self, sources: Sources, space: FreeSpace) -> None:
        self._sources = sources
        self._space = space
        self._places = np.column_stack((sources.x, sources.y))
        apart = np.column_stack((self._places, 1e3 * sources.floor))
        apart_m, neighbours = KDTree(apart).query(apart, min(_NEIGHBOURS + 1, len(apart)))
        """The indices of each anchor and its nearest few, which a device beside it would also have links with."""
        self.neighbours = neighbours
        """Each anchor and its nearest few, which a device beside it would also hear."""
        # The second neighbour, so that a gateway and a beacon on one mount do not count as a spacing.
        self._spacing_m = np.clip(apart_m[:, 2], *_SPACING_RANGE_M)

    def snapshot(
        self, number: int, visitor: int, floor: int, receives: bool, source: I32, rssi: F32, working: Bool
    ) -> Snapshot | None:
        """Return a snapshot of one device's readings, or None if they involve too few anchors.

        Readings are averaged by amplitude, which a deep fade moves less than it moves a mean in dB. `working` marks the
        anchors that have been heard lately. The others are included only if there is room to spare.
        """
        counts = np.bincount(source, minlength=len(self._places))
        if np.count_nonzero(counts) < LEAST_HEARD:
            return None
        amplitude = np.bincount(source, np.exp(_AMPLITUDE_PER_DB * rssi), len(counts)) / np.maximum(counts, 1)
        strongest = np.argsort(-amplitude, kind="stable")[: min(_STRONGEST, np.count_nonzero(counts))]
        centre = np.average(self._places[strongest], axis=0, weights=amplitude[strongest])
        away_m = np.hypot(*(self._places - centre).T) + 2 * STOREY_M * np.abs(self._sources.floor - floor)
        anchors = np.lexsort((away_m, ~working))[:LINKS].astype(np.int32)
        means = np.log(np.where(counts[anchors] > 0, amplitude[anchors], np.nan)) / _AMPLITUDE_PER_DB
        return Snapshot(
            number, visitor, floor, receives, anchors, means.astype(np.float32), self._box(strongest, floor)
        )

    def _box(self, strongest: np.ndarray, floor: int) -> tuple[float, float, float, float]:
        """Return the bounds of the strongest anchors, widened by their spacing and cut to the floor."""
        place, shape, margin_m = self._space.place[floor], self._space.shape[floor], self._spacing_m[strongest].mean()
        low, high = place[:2] + 1 / place[2], place[:2] + (shape[1:] - 1) / place[2]
        left, bottom = np.clip(self._places[strongest].min(axis=0) - margin_m, low, high).tolist()
        right, top = np.clip(self._places[strongest].max(axis=0) + margin_m, low, high).tolist()
        return left, bottom, right, top

    def candidates(self, snapshot: Snapshot) -> Candidates:
        """Spread candidate places evenly over a snapshot's box, and predict its links at each."""
        sources, space, floor, anchor = self._sources, self._space, snapshot.floor, snapshot.anchors[:, None]
        fractions = (np.arange(_CANDIDATES) + snapshot.number % 1000)[:, None] * _R2_SEQUENCE % 1
        places = (snapshot.box[:2] + fractions * np.subtract(snapshot.box[2:], snapshot.box[:2])).astype(np.float32)
        x, y = places.T
        cell = np.minimum((places - space.place[floor, :2]) * space.place[floor, 2], space.shape[floor, 1:] - 1)
        column, row = cell.astype(np.intp).T
        blocked = space.cells[space.shape[floor, 0] + row * space.shape[floor, 1] + column]
        storeys = np.abs(sources.floor[anchor] - floor)
        height_m = sources.height_m[anchor] + STOREY_M * storeys
        loss_db = 5 * np.log10((x - sources.x[anchor]) ** 2 + (y - sources.y[anchor]) ** 2 + height_m**2)
        tile = sources.tile[anchor, floor]
        rssi = sources.level_db[anchor, 0] - sources.exponent[anchor] * loss_db - FLOOR_LOSS_DB * storeys
        losses = np.empty((SITE_TERMS, *rssi.shape), np.float32)
        losses[EXPONENT], losses[SLAB] = loss_db - PIVOT_DB, storeys * (tile < 0)
        losses[OBSTACLE] = depth_m(space, sources.floor[anchor], sources.x[anchor], sources.y[anchor], x, y)
        losses[OBSTACLE] *= (storeys == 0) & (tile < 0) & ~sources.surveyed[anchor]
        rssi = (rssi + mapped_db(sources, tile, x, y)).astype(np.float32)
        return Candidates(places, np.float32(-_BLOCKED_COST) * blocked, rssi, losses)
