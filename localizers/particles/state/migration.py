"""Bring the tracker's arrays from a checkpoint of an earlier version into today's layout."""

import numpy as np

from localizers.particles.state.cloud import STRIDE_QUANTITIES
from localizers.particles.state.device import DEVICE, empty_memory

_WHOLE, _REAL = np.int64, np.float64
_DEVICE_1 = np.dtype(
    [
        *((name, _WHOLE) for name in ("key", "tick", "began", "count", "floor")),
        *((name, _REAL) for name in ("x", "y", "level_db", "level_variance", "repeat_share", "borrowed_accuracy")),
        ("restlessness", _REAL),
        ("probed", _WHOLE),
        ("probed_fit", _REAL),
        ("walks", _WHOLE),
        ("last_step", _WHOLE),
        ("field_variance", _REAL),
        ("scanned", _WHOLE, 2),
        ("walked_m", _REAL),
        ("scanned_m", _REAL, 2),
        ("map_weight", _REAL),
        ("map_gain_db", _REAL, 2),
        ("map_variance", _REAL),
        ("lasting_variance", _REAL),
    ]
)
_STRIDE_QUANTITIES_1 = 4
"""The last two were the magnetometer's bias."""
_SOURCES = {"centre_x": "x", "centre_y": "y", "heard": "tick", "ambiguity": "lasting_variance"}
"""These new fields start from the old fields that are nearest in meaning. The other new ones start from 0."""


def from_version_1(saved: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Keep every cloud and all that was learned of each device. Version 1 had no link memory, so that starts empty."""
    old = saved["devices"].view(_DEVICE_1)
    new = empty_memory(len(old), 0, 0)
    for name in DEVICE.names or ():
        if (source := _SOURCES.get(name, name)) in (_DEVICE_1.names or ()):
            new.devices[name] = old[source]
    arrays = {"devices": new.devices.view(np.uint8), "link_memory": new.link_memory.view(np.uint8)}
    counts = old["count"][old["walks"] > 0]
    row = np.repeat(np.tile(np.arange(_STRIDE_QUANTITIES_1), len(counts)), np.repeat(counts, _STRIDE_QUANTITIES_1))
    return saved | arrays | {"lags": new.lags.ravel(), "strides": saved["strides"][row < STRIDE_QUANTITIES]}
