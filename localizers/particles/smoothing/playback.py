"""The second smoothing pass, which replays the stored positions as a localizer."""

import numpy as np

from aisleway.arrays import F32, I32
from localizers.interface import Correction, Estimates, Observations
from localizers.particles.smoothing.offline_pass import OfflinePass
from localizers.particles.smoothing.tracks import SmoothedTracks


class SmoothedPlayback(OfflinePass):
    """A `Localizer` that answers from `SmoothedTracks`, so that zones and events follow from smoothed positions."""

    def __init__(self, tracks: SmoothedTracks) -> None:
        super().__init__()
        self._tracks = tracks

    def start(self, slot: int, key: int) -> None:
        self._keys[slot] = key

    def correct(self, correction: Correction) -> None:
        """Ignore a correction, which the first pass has already applied."""

    def levels(self, slots: I32) -> F32:
        """Return each device's last level from the first pass in dB, or NaN if none was recorded."""
        return np.array([self._tracks.levels.get(self._keys[slot], np.nan) for slot in slots.tolist()], np.float32)

    def step(self, observations: Observations) -> Estimates:
        rows = [self._tracks.row(self._keys[slot], observations.tick) for slot in observations.slots.tolist()]
        floor, x, y, accuracy = np.array(rows).T
        return Estimates(floor.astype(np.int32), x, y, accuracy)
