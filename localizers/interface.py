"""The `Localizer` protocol, and the records that every localization method takes and returns.

A localizer knows a device by its slot: a small integer that is reused once the device is gone. A tick is a whole second
of Unix time. Places are in metres, in the coordinates of their floor's plan.
"""

from typing import NamedTuple, Protocol

import numpy as np
from msgspec import Struct

from aisleway.arrays import F32, I32, Bool

RADIUS_PER_SPREAD = 1.52
"""The radius that holds 90% of a circular Gaussian, in units of its root mean square distance. It is √(ln 10)."""


class TickReadings(NamedTuple):
    """One tick's readings as columns, with one row per reading, grouped by device."""

    starts: I32
    """The row at which each device's readings start, and then the number of rows. The device in `Observations.slots[i]`
    has the rows from `starts[i]` up to, but not including, `starts[i + 1]`."""
    source: I32
    """The fixed end of each reading: an index into the site's anchors in `Observations.heard`, and into the radio map's
    emitters in `Observations.mapped`."""
    rssi: F32
    """The received signal strength, in dBm."""
    tx: F32
    """The strength at 1 m that the emitter advertised, in dBm, or the usual -59 if it advertised none."""
    age_s: F32
    """The tick's time minus the reading's, in seconds. It is negative for a reading taken just after the whole
    second."""
    device_received: Bool
    """True where the device heard the source, and False where the source, a gateway, heard the device."""
    filtered: Bool
    """True where the RSSI is the sender's own average over some seconds, and not a single measurement."""


class TickSteps(NamedTuple):
    """The steps that have become known since the last tick, grouped by device."""

    starts: I32
    """The row at which each device's steps start, and then the number of rows, as in `TickReadings.starts`."""
    steps: F32
    """One row per step, with the columns that `localizers.reckoning.gait` defines, except that T holds the step's age
    in seconds."""
    sensed: Bool
    """Whether each device is sending its motion. If it is, having no steps here means that it took none."""


class Observations(NamedTuple):
    """Everything that a localizer is given in one tick."""

    tick: int
    """The time to estimate positions for, in whole seconds of Unix time."""
    slots: I32
    """The slots of the devices to update, in ascending order. A device may have no readings in this tick."""
    heard: TickReadings
    """The readings between devices and anchors, in either direction."""
    mapped: TickReadings
    """The devices' readings of emitters that are on the radio map and are not anchors."""
    walked: TickSteps
    """The devices' steps."""
    partners: F32
    """One row per device, about a better located device that it met in the tick before: that partner's x and y, the
    accuracy of the measurement, and the distance between the two, all in metres. The accuracy is a 90% bound that
    covers the errors of both the partner's position and the distance. It is 0 if there is no partner."""


class Estimates(NamedTuple):
    """A localizer's positions for one tick, with one row for each of `Observations.slots`."""

    floor: I32
    """The index of the floor among the site's floors, or -1 where there is no estimate yet."""
    x: F32
    """The x coordinate on the floor's plan, in metres."""
    y: F32
    """The y coordinate on the floor's plan, in metres."""
    accuracy: F32
    """The accuracy radius, in metres: the true place should be within it nine times in ten."""


class LearnedRadio(Struct, frozen=True):
    """The site-wide radio parameters that are learned from devices' readings. The defaults hold until then."""

    shadowing_db: float = 4.2
    """The standard deviation of shadowing: the part of a link's error that lasts while the device stays in place."""
    level_db: float = 0.0
    """How much stronger the typical device is than the corrected model expects."""
    level_spread_db: float = 6.0
    """The standard deviation of the devices' levels about `level_db`."""
    floor_loss_db: float = 15.0
    """The loss in each floor slab between a device and an anchor."""
    ranging_exponent: float = 0.0
    """The amount that a tracker adds to the path-loss exponent, because it infers distance from RSSI while the fit
    predicts RSSI from distance."""
    devices_receive: bool = False
    """Whether most readings come from phones that hear anchors. If so, `Correction.listens` and
    `Correction.sensitivity_db` describe those links."""


class Correction(Struct):
    """Self-calibration's estimate of how the radio differs from the model that the localizer was built with.

    A correction replaces the one before, and does not add to it. Each array has one entry for each of `anchors`.
    """

    anchors: list[str]
    """The ids of the anchors that are corrected. Any other anchor keeps the model's values."""
    receiver_db: F32
    """Each anchor's gain as a receiver: the dB to add to the expected RSSI when it hears a device."""
    emitter_db: F32
    """Each anchor's gain as an emitter: the dB to add to the expected RSSI when a device hears it."""
    exponent_change: F32
    """The amount to add to each anchor's path-loss exponent."""
    trusted: Bool
    """False for an anchor that seems to be out of place, and whose readings should be ignored."""
    obstacle_db_per_m: float = 0.0
    """The loss in each metre of obstacle or wall on the line between a device and an unsurveyed anchor."""
    listens: Bool | None = None
    """Which anchors are taken to be working, so that their silence is evidence, or None if that is unknown. These are
    gateways, or beacons if `radio.devices_receive` is set."""
    sensitivity_db: float = 0.0
    """The weakest RSSI that receivers report, in dBm. It has a meaning only if `listens` is given."""
    radio: LearnedRadio | None = None
    """The site-wide parameters that were learned from devices' readings, or None if none were."""


class Localizer(Protocol):
    """A localization method, which holds the state of one shard's devices and advances it one tick at a time."""

    def start(self, slot: int, key: int) -> None:
        """Reset a slot for a new device. Its random numbers must come from `key` and the tick, and nothing else."""

    def step(self, observations: Observations) -> Estimates:
        """Advance the devices in `observations.slots` to the tick, and return an estimate for each."""

    def correct(self, correction: Correction) -> None:
        """Use this correction of the radio model from the next step on. A method may ignore it."""

    def ease(self, share: float) -> None:
        """Spend only this fraction of the usual effort on each device, if the method can. 1 restores full effort."""

    def save(self, slots: I32) -> dict[str, np.ndarray]:
        """Return the exact state of the devices in these slots as named arrays, for a checkpoint."""

    def restore(self, slots: I32, saved: dict[str, np.ndarray]) -> None:
        """Load into these slots the state that `save` returned for them."""
