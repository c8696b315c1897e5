"""What every localization method takes and gives. A device is a slot: a small number that is reused once it is gone."""

from typing import NamedTuple, Protocol

import numpy as np
from msgspec import Struct

from aisleway.arrays import F32, I32, Bool

RADIUS_PER_SPREAD = 1.52
"""This many times its root mean square distance holds nine tenths of a round Gaussian. It is √(ln 10)."""


class TickReadings(NamedTuple):
    """One tick's readings, grouped by device: those of device `i` are the rows from `starts[i]` to `starts[i + 1]`."""

    starts: I32
    source: I32
    """The fixed end of the reading, as its place among the anchors or among the radio map's emitters."""
    rssi: F32
    tx: F32
    """The emitter's advertised strength at 1 m, or the usual one where it gave none."""
    age_s: F32
    """The tick's time minus the reading's. Negative for what was heard just after the whole second."""
    device_received: Bool
    filtered: Bool
    """The RSSI is the sender's own average over some seconds."""


class TickSteps(NamedTuple):
    """The steps that have become known since the last tick, grouped as readings are."""

    starts: I32
    steps: F32
    """With the columns of `reckoning.gait`, but T holds the age in seconds."""
    sensed: Bool
    """By device: it sends its motion, so that no step means no step."""


class Observations(NamedTuple):
    tick: int
    slots: I32
    """The devices to step."""
    heard: TickReadings
    """Of and by anchors."""
    mapped: TickReadings
    """Of emitters on the radio map."""
    walked: TickSteps
    partners: F32
    """A row a device: x, y, accuracy and distance of a better located device that it met in the tick before. Without
    one, the accuracy is 0."""


class Estimates(NamedTuple):
    """One row for each of the observations' slots. The floor is -1 where there is no estimate yet."""

    floor: I32
    x: F32
    y: F32
    accuracy: F32


class LearnedRadio(Struct, frozen=True):
    """What the devices' own readings have shown of a site's radio. The defaults hold until they have shown anything."""

    shadowing_db: float = 4.2
    """The spread of the part of a link's error that lasts while the device stays where it is."""
    level_db: float = 0.0
    """By how much the usual device is stronger than the corrected model expects."""
    level_spread_db: float = 6.0
    """The spread of the devices' levels about that."""
    floor_loss_db: float = 15.0
    """What each slab between a device and an anchor costs."""
    ranging_exponent: float = 0.0
    """What a tracker adds to the path-loss exponent, since it asks for distance from RSSI and not the reverse."""
    devices_receive: bool = False
    """Most readings are of phones that hear anchors, so `Correction.listens` and the sensitivity are about those."""


class Correction(Struct):
    """How the radio differs now from the model that the localizer was built with."""

    anchors: list[str]
    receiver_db: F32
    """What each anchor adds to all that it hears."""
    emitter_db: F32
    """What each anchor adds to all that is heard of it."""
    exponent_change: F32
    trusted: Bool
    obstacle_db_per_m: float = 0.0
    listens: Bool | None = None
    """Which anchors are gateways that hear others now."""
    sensitivity_db: float = 0.0
    """The weakest that they report."""
    radio: LearnedRadio | None = None


class Localizer(Protocol):
    def start(self, slot: int, key: int) -> None:
        """A new device takes this slot. Its random numbers come from `key` and the tick, and from nothing else."""

    def step(self, observations: Observations) -> Estimates: ...

    def correct(self, correction: Correction) -> None: ...

    def ease(self, share: float) -> None:
        """Spend only this share of the usual effort on a device, if the method has a way to."""

    def save(self, slots: I32) -> dict[str, np.ndarray]:
        """The exact state of these devices."""

    def restore(self, slots: I32, saved: dict[str, np.ndarray]) -> None: ...
