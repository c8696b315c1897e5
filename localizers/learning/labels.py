"""The record of a labelled walk: its readings and steps, with the places that the smoother estimated for them."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, F64, I32, Bool

_WALKING_M_S = 0.3


class Labels(NamedTuple):
    """The smoother's estimates for one walk, with one row per second."""

    floor: I32
    """The index of the floor, or -1 where the device was not located."""
    places: F64
    accuracy: F64
    """The accuracy radius, in metres."""

    def second_of(self, t: F32 | F64) -> I32:
        """Return the row that is nearest to each time, in seconds since the walk began."""
        return np.clip(np.rint(t), 0, len(self.floor) - 1).astype(np.int32)

    def places_at(self, t: F32 | F64) -> F64:
        """Return the x and y at each time, interpolated between the seconds that were located."""
        known = np.flatnonzero(self.floor >= 0)
        return np.column_stack([np.interp(t, known, column) for column in self.places[known].T])

    def ahead_at(self, t: F32 | F64) -> F64:
        """Return the direction of walking at each time, as a unit vector that shrinks to zero as the device stops."""
        velocity = (self.places_at(t + 1) - self.places_at(t - 1)) / 2
        return np.asarray(velocity / np.maximum(np.hypot(*velocity.T), _WALKING_M_S)[:, None])


class WalkLinks(NamedTuple):
    """One walk's readings with anchors, in the direction that most of them have."""

    t: F32
    """When each reading was taken, in seconds since the walk began."""
    source: I32
    rssi: F32
    """Each reading's RSSI. An unsurveyed beacon's is adjusted as if it advertised the usual strength."""
    device_received: bool


class WalkScans(NamedTuple):
    """One walk's readings of emitters that are not anchors. Emitters are numbered alike in all the walks."""

    t: F32
    second: I32
    """The tick in which each reading came. One radio's readings in one tick are a scan."""
    emitter: I32
    rssi: F32
    wifi: Bool


class WalkData(NamedTuple):
    """All that the fits use of one walk, apart from its labels."""

    visitor: int
    links: WalkLinks
    scans: WalkScans
    step_t: F32
    """The middle of each step, in seconds since the walk began."""
    field_ut: F32
    """The magnetic field in each step, upward and horizontal, or NaN where it was not measured."""
