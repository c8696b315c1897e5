"""Carries a shard's tracks over from one radio model to another.

A cloud says where a device is, which is true under any model, so it is kept. A device's level is an offset from the
model, and its link memory holds what the model expected, so both are learned again from the next readings.
"""

import numpy as np

from localizers.interface import Correction
from localizers.particles.state.device import DEVICE, LINK_QUANTITIES, READINGS
from localizers.particles.state.links import REMEMBERED_LINKS

_UNKNOWN_LEVEL_DB = 30.0
"""The standard deviation of a level that is not known at all. The filter then fits each particle's level to the next
readings, at a place that is already known."""


def forget_levels(saved: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return what `ParticleTracker.save` gave, without the parts that hold only under the model of that time."""
    devices = saved["devices"].view(DEVICE).copy()
    devices["level_variance"] = _UNKNOWN_LEVEL_DB**2
    for name in ("remembered_readings", "decorrelation", "contradiction"):
        devices[name] = 0
    links = saved["link_memory"].view(np.float32).reshape(-1, LINK_QUANTITIES, REMEMBERED_LINKS).copy()
    links[:, READINGS] = 0
    # Only a device with remembered readings has lags.
    changed = {"devices": devices.view(np.uint8), "link_memory": links.view(np.uint8), "lags": saved["lags"][:0]}
    return saved | changed | {"doubts": np.zeros_like(saved["doubts"])}


def trust_only(correction: Correction | None, obstacle_db_per_m: float = 0.0) -> Correction:
    """Return a correction that changes no anchor's path loss, and distrusts the same anchors as the given one."""
    anchors, trusted = (correction.anchors, correction.trusted) if correction else ([], np.zeros(0, np.bool_))
    zeros = np.zeros(len(anchors), np.float32)
    return Correction(anchors, zeros, zeros, zeros, trusted, obstacle_db_per_m)
