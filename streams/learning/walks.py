"""The records of a walk sample, which is all that the learner is given. They hold no device's id."""

from msgspec import Struct, field

from aisleway.arrays import F32, I32, U8, Bool
from streams.stages.records import Readings

MAX_WALK_S = 240
"""The greatest length of one walk. A longer stay is cut into several."""


class WalkReadings(Struct):
    """The fresh readings between one device and fixed stations, as columns, without duplicates and in tick order."""

    second: I32
    """The tick in which each reading came, counted from the walk's first."""
    other: I32
    """The anchor or the emitter at the other end of each link, as an index into `Walk.names`."""
    address: I32
    """The MAC that `other` was heard from, or `other` itself, as an index into `Walk.names`."""
    rssi: F32
    tx: F32
    """The emitter's advertised strength at 1 m, in dBm, or NaN if the reading gave none."""
    age_s: F32
    """The tick's time minus the reading's."""
    flags: U8
    """The same flags as in `Readings.flags`."""


class Walk(Struct):
    """What one device sent in up to `MAX_WALK_S` consecutive ticks."""

    visitor: int
    """A number that the walks of one device share, and from which its id cannot be found."""
    start: int
    """The walk's first tick."""
    names: list[str]
    """The ids of the anchors and other fixed emitters in the readings."""
    readings: WalkReadings
    sensed: Bool
    """Whether the device was sending its motion, for each of the walk's ticks."""
    step_second: I32
    """The tick in which each step fell due, counted from the walk's first."""
    steps: F32
    """One row per step, as in `TickSteps.steps`: the column T holds the step's age in its tick."""

    @property
    def seconds(self) -> int:
        """The number of ticks that the walk covers."""
        return len(self.sensed)


class WalkSample(Struct):
    """A site's sampled walks, oldest first, and the latest few readings of each link between its anchors."""

    walks: list[Walk] = []
    links: Readings = field(default_factory=Readings.empty)
