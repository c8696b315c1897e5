"""The filter's state of each device, which lasts from tick to tick and is saved in checkpoints."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from aisleway.arrays import F32, I8, I16
from localizers.kernel import kernel
from localizers.particles.state.cloud import QUANTITIES, STRIDE_QUANTITIES
from localizers.particles.state.links import REMEMBERED_LINKS
from localizers.particles.state.map_state import MAP_FIELDS

DEVICE = np.dtype(
    [
        ("key", np.int64),  # The seed of the device's random numbers.
        ("tick", np.int64),  # The tick of its last update.
        ("placed_tick", np.int64),  # The tick in which its cloud was placed.
        ("count", np.int64),  # The number of particles, which is 0 until the device is first heard.
        ("floor", np.int64),
        ("x", np.float64),  # The position that was last reported.
        ("y", np.float64),
        ("level_db", np.float64),  # How much stronger it is than the model expects, averaged over the particles.
        ("level_variance", np.float64),
        ("repeat_share", np.float64),  # The share of recent readings that repeat an earlier value of their link.
        ("partner_accuracy", np.float64),  # The radius in m from its last partner, grown since; 0 with none.
        ("floor_hysteresis", np.float64),  # The extra log likelihood that a change of floor needs after a recent one.
        ("probed_tick", np.int64),  # The tick of the last lost test.
        ("has_steps", np.int64),  # 1 once its rows of `strides` are in use.
        ("last_step_tick", np.int64),  # The last tick that had steps.
        *MAP_FIELDS,
        ("centre_x", np.float64),  # The cloud's last mean.
        ("centre_y", np.float64),
        ("heard_tick", np.int64),  # The last tick that had links.
        ("drift_sum", np.float64),  # The drift in dB², summed over `drift_links` recent links. See `stillness`.
        ("drift_links", np.float64),
        (
            "remembered_readings",
            np.float64,
        ),  # The faded count in its link memory. With 0, `lags` is not in use.
        ("decorrelation", np.float64),  # -ln of the correlation between its shadowing now and in that memory.
        ("assessed_tick", np.int64),  # The tick in which `ambiguity` was last measured.
        ("ambiguity", np.float64),  # The mean squared distance in m² of the places that explain its links.
        ("contradiction", np.float64),  # How far its links disagree beyond chance, in m². It may be negative.
        ("lasting_variance", np.float64),  # The variance in m² from errors of the model that do not average out.
    ]
)
"""The record of one device's scalar state. Checkpoints hold its bare bytes, so the order of the fields is fixed."""

if TYPE_CHECKING:
    Device = np.record
    Devices = np.ndarray[Any, Any]
else:
    Device = Devices = object

REMEMBERED_VALUES = 6
"""The number of recent RSSI values that are kept of each link, to count repeats."""

SOURCE, MEAN, READINGS, LINK_LEVEL, LAST, FAST, FAST_COUNT, SLOW, SLOW_COUNT = range(9)
"""The rows of a device's link memory, which has one column for each link. SOURCE is the source's index plus 1, or 0 in
an unused column. MEAN is the mean RSSI over READINGS readings, and LINK_LEVEL the RSSI that the model last expected at
1 m. The rest measure drift: the last RSSI, and a fast and a slow moving mean with their counts."""
LINK_QUANTITIES = 9


class Memory(NamedTuple):
    """The state of all devices, as arrays whose first index is the slot."""

    devices: Devices
    """Each device's `DEVICE` record."""
    clouds: F32
    """Each device's particles, with the rows that `cloud` names."""
    cusum: F32
    """The lost test's cumulative sum for each floor: the evidence that the device is there, and not at its cloud."""
    recent_rssi: I8
    """Each link's last RSSI values, followed by the low bits of the tick of its last averaged reading."""
    strides: F32
    """Each particle's step scale and heading bias. A device with no steps never touches its rows, so they take no
    memory."""
    lags: I16 = np.zeros((0, 2, 0), np.int16)
    """The offset in mm from each particle to where it was when the remembered readings were taken."""
    link_memory: F32 = np.zeros((0, LINK_QUANTITIES, REMEMBERED_LINKS), np.float32)
    """Each device's running means of its links. `measurement.link_memory` explains them."""


class Track(NamedTuple):
    """One device's rows of the arrays in `Memory`."""

    cloud: F32
    cusum: F32
    recent_rssi: I8
    strides: F32
    lags: I16
    link_memory: F32


@kernel
def track_of(memory: Memory, slot: int) -> Track:
    """Return views of one slot's rows of the arrays."""
    return Track(
        memory.clouds[slot],
        memory.cusum[slot],
        memory.recent_rssi[slot],
        memory.strides[slot],
        memory.lags[slot],
        memory.link_memory[slot],
    )


def empty_memory(slots: int, particles: int, floors: int) -> Memory:
    """Allocate zeroed state for this many slots."""
    return Memory(
        devices=np.zeros(slots, DEVICE),
        clouds=np.zeros((slots, QUANTITIES, particles), np.float32),
        cusum=np.zeros((slots, floors), np.float32),
        recent_rssi=np.zeros((slots, REMEMBERED_LINKS, REMEMBERED_VALUES + 1), np.int8),
        strides=np.zeros((slots, STRIDE_QUANTITIES, particles), np.float32),
        lags=np.zeros((slots, 2, particles), np.int16),
        link_memory=np.zeros((slots, LINK_QUANTITIES, REMEMBERED_LINKS), np.float32),
    )
