"""The conversion of the tracker's arrays in a version 1 checkpoint to the current layout."""

import numpy as np

from localizers.particles.state.cloud import STRIDE_QUANTITIES
from localizers.particles.state.device import DEVICE, empty_memory

_INT, _FLOAT = np.int64, np.float64
_DEVICE_1 = np.dtype(
    [
        *((name, _INT) for name in ("key", "tick", "began", "count", "floor")),
        *((name, _FLOAT) for name in ("x", "y", "level_db", "level_variance", "repeat_share", "borrowed_accuracy")),
        ("restlessness", _FLOAT),
        ("probed", _INT),
        ("probed_fit", _FLOAT),
        ("walks", _INT),
        ("last_step", _INT),
        ("field_variance", _FLOAT),
        ("scanned", _INT, 2),
        ("walked_m", _FLOAT),
        ("scanned_m", _FLOAT, 2),
        ("map_weight", _FLOAT),
        ("map_gain_db", _FLOAT, 2),
        ("map_variance", _FLOAT),
        ("lasting_variance", _FLOAT),
    ]
)
"""The device record of a version 1 checkpoint, with that version's field names."""
_STRIDE_QUANTITIES_1 = 4
"""The number of rows of `strides` in version 1. The last two held the magnetometer's bias, and are dropped."""
_NAMES_1 = {
    "placed_tick": "began",
    "partner_accuracy": "borrowed_accuracy",
    "floor_hysteresis": "restlessness",
    "probed_tick": "probed",
    "has_steps": "walks",
    "last_step_tick": "last_step",
    "scanned_tick": "scanned",
}
"""The version 1 name of each field of `DEVICE` that has another name there."""
_STARTS_FROM = {"centre_x": "x", "centre_y": "y", "heard_tick": "tick", "ambiguity": "lasting_variance"}
"""The version 1 field that gives the initial value of each field that version 1 lacks. Any other starts at 0."""


def from_version_1(saved: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return version 1's arrays in the current layout, with every cloud and all that was learned of each device.

    Version 1 had no link memory, so that starts empty.
    """
    old = saved["devices"].view(_DEVICE_1)
    new = empty_memory(len(old), 0, 0)
    for name in DEVICE.names or ():
        if (source := (_NAMES_1 | _STARTS_FROM).get(name, name)) in (_DEVICE_1.names or ()):
            new.devices[name] = old[source]
    arrays = {"devices": new.devices.view(np.uint8), "link_memory": new.link_memory.view(np.uint8)}
    counts = old["count"][old["walks"] > 0]
    row = np.repeat(np.tile(np.arange(_STRIDE_QUANTITIES_1), len(counts)), np.repeat(counts, _STRIDE_QUANTITIES_1))
    return saved | arrays | {"lags": new.lags.ravel(), "strides": saved["strides"][row < STRIDE_QUANTITIES]}
