"""What the filter keeps of a device, beside its particles."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from aisleway.arrays import F32, I8
from localizers.particles.cloud import QUANTITIES, STRIDE_QUANTITIES
from localizers.particles.map_state import MAP_FIELDS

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
        ("probed_fit", np.float64),  # The cloud's log likelihood of a link then.
        ("walks", np.int64),  # 1 once its rows of `strides` are in use.
        ("last_step", np.int64),  # The tick.
        *MAP_FIELDS,
        ("lasting_variance", np.float64),  # m², from errors of the model that do not average out.
    ]
)

if TYPE_CHECKING:
    Device = np.record
    Devices = np.ndarray[Any, Any]
else:
    Device = Devices = object

REMEMBERED_LINKS, REMEMBERED_VALUES = 32, 6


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


def empty_memory(slots: int, particles: int, floors: int) -> Memory:
    return Memory(
        devices=np.zeros(slots, DEVICE),
        clouds=np.zeros((slots, QUANTITIES, particles), np.float32),
        doubts=np.zeros((slots, floors), np.float32),
        recent_rssi=np.zeros((slots, REMEMBERED_LINKS, REMEMBERED_VALUES + 1), np.int8),
        strides=np.zeros((slots, STRIDE_QUANTITIES, particles), np.float32),
    )
