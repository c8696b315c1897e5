"""What the filter keeps of a device, beside its particles."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from aisleway.arrays import F32, I8

DEVICE = np.dtype(
    [
        ("key", np.int64),
        ("tick", np.int64),
        ("count", np.int64),  # Of particles. 0 until the device is first heard.
        ("floor", np.int64),
        ("x", np.float64),  # The place last reported.
        ("y", np.float64),
        ("level_db", np.float64),
        ("level_variance", np.float64),
        ("repeat_share", np.float64),  # Of recent readings, those that repeat an earlier value of their link.
        ("borrowed_accuracy", np.float64),  # What the last partner vouched for, grown since; 0 with none.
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


def empty_memory(slots: int, quantities: int, particles: int, floors: int) -> Memory:
    return Memory(
        devices=np.zeros(slots, DEVICE),
        clouds=np.zeros((slots, quantities, particles), np.float32),
        doubts=np.zeros((slots, floors), np.float32),
        recent_rssi=np.zeros((slots, REMEMBERED_LINKS, REMEMBERED_VALUES), np.int8),
    )
