"""A snapshot is what the anchors around one device made of it over a few seconds. Where the device was is unknown."""

from typing import NamedTuple

import numpy as np
from msgspec import Struct
from scipy.spatial import KDTree

from aisleway.arrays import F32, I32, Bool
from localizers.free_space import FreeSpace
from localizers.obstruction import depth_m
from localizers.radio_model import FLOOR_LOSS_DB, PIVOT_DB, STOREY_M, Sources, mapped_db

LINKS = 16
"""A snapshot holds this many of the nearest anchors, heard or not. To take the strongest would take the lucky ones."""
LEAST_HEARD = 3
"""With fewer anchors, the device's place and level explain any readings."""
EXPONENT, OBSTACLE, SLAB = range(3)
SITE_TERMS = 3
"""These are the terms that all links share: the path-loss exponent, and the losses in obstacles and in slabs."""

_CANDIDATES = 128
_STRONGEST = 4
_NEIGHBOURS = 4
_SPACING_RANGE_M = (2.0, 20.0)
_BLOCKED_COST = 3.0
"""The log odds against a place that the plan calls an obstacle."""
_AMPLITUDE_PER_DB = np.log(10) / 20
_R2_SEQUENCE = np.array((0.7548776662, 0.5698402910))
"""The multiples of these, modulo 1, cover a square evenly."""


class Snapshot(Struct, array_like=True):
    """One device's mean RSSI with each anchor near it. It holds neither the device's id nor a time."""

    number: int
    """How many snapshots the site had taken before this one."""
    visitor: int
    """Snapshots of one device share this number, and so share a level."""
    floor: int
    device_received: bool
    anchors: I32
    rssi: F32
    """It is NaN for an anchor that was silent."""
    box: tuple[float, float, float, float]
    """The left, bottom, right and top of where the device may have been."""


class Candidates(NamedTuple):
    """The places where a snapshot may have been taken, and what the uncorrected model expects at each."""

    places: F32
    log_prior: F32
    rssi: F32
    """It has a row for each anchor of the snapshot, and a column for each place."""
    losses: F32
    """For each of the site's terms, this holds the dB that one unit of it takes off `rssi`."""


class SnapshotGeometry:
    """Makes snapshots of one site's readings, and finds their candidate places."""

    def __init__(self, sources: Sources, space: FreeSpace) -> None:
        self._sources = sources
        self._space = space
        self._places = np.column_stack((sources.x, sources.y))
        apart = np.column_stack((self._places, 1e3 * sources.floor))
        apart_m, neighbours = KDTree(apart).query(apart, min(_NEIGHBOURS + 1, len(apart)))
        self.neighbours = neighbours
        """Each anchor and its nearest few, which a device beside it would also hear."""
        # The second neighbour, so that a gateway and a beacon on one mount do not count as a spacing.
        self._spacing_m = np.clip(apart_m[:, 2], *_SPACING_RANGE_M)

    def snapshot(
        self, number: int, visitor: int, floor: int, receives: bool, source: I32, rssi: F32, working: Bool
    ) -> Snapshot | None:
        """Average one device's readings by amplitude, which a deep fade moves less than it moves a mean in dB.

        `working` marks the anchors that have been heard lately. The others are taken only if there is room to spare.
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
        sources, space, floor, anchor = self._sources, self._space, snapshot.floor, snapshot.anchors[:, None]
        shares = (np.arange(_CANDIDATES) + snapshot.number % 1000)[:, None] * _R2_SEQUENCE % 1
        places = (snapshot.box[:2] + shares * np.subtract(snapshot.box[2:], snapshot.box[:2])).astype(np.float32)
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
        losses[OBSTACLE] *= (storeys == 0) & ~sources.surveyed[anchor]
        rssi = (rssi + mapped_db(sources, tile, x, y)).astype(np.float32)
        return Candidates(places, np.float32(-_BLOCKED_COST) * blocked, rssi, losses)
