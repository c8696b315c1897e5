"""What the filter keeps of a device, beside its particles."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from aisleway.arrays import F32, I8, I16
from localizers.kernel import kernel
from localizers.particles.state.cloud import QUANTITIES, STRIDE_QUANTITIES
from localizers.particles.state.links import REMEMBERED_LINKS
from localizers.particles.state.map_state import MAP_FIELDS

DEVICE = np.dtype(
    [
        ("key", np.int64),
        ("tick", np.int64),
        ("began", np.int64),  # The tick in which its cloud was placed.
        ("count", np.int64),  # Of particles. 0 until the device is first heard.
        ("floor", np.int64),
        ("x", np.float64),  # The place last reported.
        ("y", np.float64),
        ("level_db", np.float64),
        ("level_variance", np.float64),
        ("repeat_share", np.float64),  # Of recent readings, those that repeat an earlier value of their link.
        ("borrowed_accuracy", np.float64),  # What the last partner vouched for, grown since; 0 with none.
        ("restlessness", np.float64),  # How much more it takes to change its floor, since it has lately.
        ("probed", np.int64),  # The tick in which fresh guesses last competed with the cloud.
        ("walks", np.int64),  # 1 once its rows of `strides` are in use.
        ("last_step", np.int64),  # The tick.
        *MAP_FIELDS,
        ("centre_x", np.float64),  # The cloud's last mean.
        ("centre_y", np.float64),
        ("heard", np.int64),  # The last tick that had links.
        ("drift_sum", np.float64),  # dB², over `drift_links` recent links. See `stillness`.
        ("drift_links", np.float64),
        ("readings", np.float64),  # How many its link memory holds, after fading. With 0, its `lags` are not in use.
        ("decorrelation", np.float64),  # -ln of the correlation between its shadowing now and in that memory.
        ("assessed", np.int64),  # The tick in which `ambiguity` was last measured.
        ("ambiguity", np.float64),  # m², how far off the places lie that explain its remembered links.
        ("contradiction", np.float64),  # m², by how much those links disagree beyond chance. It may be negative.
        ("lasting_variance", np.float64),  # m², from errors of the model that do not average out.
    ]
)

if TYPE_CHECKING:
    Device = np.record
    Devices = np.ndarray[Any, Any]
else:
    Device = Devices = object

REMEMBERED_VALUES = 6

SOURCE, MEAN, READINGS, LINK_LEVEL, LAST, FAST, FAST_COUNT, SLOW, SLOW_COUNT = range(9)
"""These are the rows of a device's link memory. SOURCE is the source's index plus 1, or 0 in an unused column. MEAN is
over READINGS readings, and LINK_LEVEL is what the model last expected at 1 m. The rest measure drift."""
LINK_QUANTITIES = 9


class Memory(NamedTuple):
    """One row a slot."""

    devices: Devices
    clouds: F32
    doubts: F32
    """For each floor, the evidence that the device is there and not where its cloud is."""
    recent_rssi: I8
    """By link: its last values, and then the low bits of the tick of its last average."""
    strides: F32
    """More quantities of each particle. Left untouched for a device that takes no steps, they take no memory."""
    lags: I16 = np.zeros((0, 2, 0), np.int16)
    """For each particle, the way to where it was when the remembered readings were taken."""
    link_memory: F32 = np.zeros((0, LINK_QUANTITIES, REMEMBERED_LINKS), np.float32)


class Track(NamedTuple):
    """One device's rows of the arrays in `Memory`."""

    cloud: F32
    doubts: F32
    recent_rssi: I8
    strides: F32
    lags: I16
    link_memory: F32


@kernel
def track_of(memory: Memory, slot: int) -> Track:
    return Track(
        memory.clouds[slot],
        memory.doubts[slot],
        memory.recent_rssi[slot],
        memory.strides[slot],
        memory.lags[slot],
        memory.link_memory[slot],
    )


def empty_memory(slots: int, particles: int, floors: int) -> Memory:
    return Memory(
        devices=np.zeros(slots, DEVICE),
        clouds=np.zeros((slots, QUANTITIES, particles), np.float32),
        doubts=np.zeros((slots, floors), np.float32),
        recent_rssi=np.zeros((slots, REMEMBERED_LINKS, REMEMBERED_VALUES + 1), np.int8),
        strides=np.zeros((slots, STRIDE_QUANTITIES, particles), np.float32),
        lags=np.zeros((slots, 2, particles), np.int16),
        link_memory=np.zeros((slots, LINK_QUANTITIES, REMEMBERED_LINKS), np.float32),
    )
