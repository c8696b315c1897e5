"""The site-wide radio parameters that the tracker uses, and how a correction from calibration changes them."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from localizers.calibration.correction import Corrector
from localizers.interface import Correction, LearnedRadio
from localizers.radio_model import DEFAULT_LEVEL_DB, PIVOT_DB, Sources

_INITIAL_SPREAD_SHARE = 0.45
"""The share of the learned spread of levels with which a new device's level starts. Most devices are of a few makes,
and `recovery` gives a wider spread to one that is plainly unlike them."""


class RadioParameters(NamedTuple):
    """The site-wide radio parameters, in the form that kernels read. They are derived from `LearnedRadio`."""

    shadowing_db: float
    """The standard deviation of the part of a link's error that lasts while the device stays in one place."""
    level_db: float
    """The level at which a new device starts: how much stronger the usual device is than the model expects."""
    level_spread_db: float
    """The standard deviation with which a new device's level starts."""
    level_range_db: float
    """The standard deviation of the levels of all the site's devices."""
    floor_loss_db: float
    """The attenuation of each floor slab between a device and an anchor."""
    devices_receive: bool
    """True if most readings are of phones that hear anchors, rather than of gateways that hear tags."""
    level_at_1_m_db: float
    """The offset that turns a device's level into how much stronger it is at 1 m than the usual beacon."""


def radio_parameters(sources: Sources, learned: LearnedRadio, level_db: float = 0.0) -> RadioParameters:
    """Convert what calibration has learned into the kernels' form. New devices start at `level_db`."""
    at_1_m_db = np.median(sources.level_db) - DEFAULT_LEVEL_DB if len(sources.level_db) else 0.0
    return RadioParameters(
        float(learned.shadowing_db),
        level_db,
        float(_INITIAL_SPREAD_SHARE * learned.level_spread_db),
        float(learned.level_spread_db),
        float(learned.floor_loss_db),
        bool(learned.devices_receive),
        float(at_1_m_db - PIVOT_DB * learned.ranging_exponent),
    )


def apply_correction(
    corrector: Corrector, uncorrected: Sources, correction: Correction
) -> tuple[Sources, RadioParameters]:
    """Return the corrected sources and radio parameters, such that the devices' learned levels stay valid.

    What the correction adds to all anchors alike is taken off again, and becomes the level at which new devices start.
    """
    learned = correction.radio or LearnedRadio()
    offset_db = np.float32(learned.level_db + PIVOT_DB * learned.ranging_exponent)
    for_ranging = replace(
        correction,
        receiver_db=correction.receiver_db + offset_db,
        emitter_db=correction.emitter_db + offset_db,
        exponent_change=correction.exponent_change + np.float32(learned.ranging_exponent),
    )
    sources = corrector.corrected(for_ranging)
    change_db = sources.level_db - uncorrected.level_db - PIVOT_DB * (sources.exponent - uncorrected.exponent)[:, None]
    shared_db = float(np.median(change_db)) if len(change_db) else 0.0
    sources = sources._replace(level_db=sources.level_db - np.float32(shared_db))
    return sources, radio_parameters(sources, learned, shared_db)
