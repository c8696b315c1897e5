"""What the tracker believes of the site's radio, and how a correction from calibration changes that."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from localizers.calibration.correction import Corrector
from localizers.interface import Correction, LearnedRadio
from localizers.radio_model import DEFAULT_LEVEL_DB, PIVOT_DB, Sources

_START_SHARE = 0.45
"""A new device's level starts with this share of the learned spread. Most devices are of a few makes, and one that is
plainly unlike them is given a wider spread by `recovery`."""


class RadioParameters(NamedTuple):
    """The kernels' form of `LearnedRadio`, whose fields have the same meanings except as said here."""

    shadowing_db: float
    level_db: float
    level_spread_db: float
    """The spread with which a new device's level starts."""
    level_range_db: float
    """The whole spread of the devices' levels."""
    floor_loss_db: float
    devices_receive: bool
    level_at_1_m_db: float
    """Adding this to a device's level gives by how much it is stronger at 1 m than the usual beacon."""


def radio_of(sources: Sources, learned: LearnedRadio, level_db: float = 0.0) -> RadioParameters:
    at_1_m_db = np.median(sources.level_db) - DEFAULT_LEVEL_DB if len(sources.level_db) else 0.0
    return RadioParameters(
        float(learned.shadowing_db),
        level_db,
        float(_START_SHARE * learned.level_spread_db),
        float(learned.level_spread_db),
        float(learned.floor_loss_db),
        bool(learned.devices_receive),
        float(at_1_m_db - PIVOT_DB * learned.ranging_exponent),
    )


def corrected(corrector: Corrector, uncorrected: Sources, correction: Correction) -> tuple[Sources, RadioParameters]:
    """Apply a correction in such a way that the levels which devices have already learned still hold.

    What the correction adds to all anchors alike is taken off again, and becomes the level at which new devices start.
    """
    learned = correction.radio or LearnedRadio()
    louder_db = np.float32(learned.level_db + PIVOT_DB * learned.ranging_exponent)
    for_ranging = replace(
        correction,
        receiver_db=correction.receiver_db + louder_db,
        emitter_db=correction.emitter_db + louder_db,
        exponent_change=correction.exponent_change + np.float32(learned.ranging_exponent),
    )
    sources = corrector.corrected(for_ranging)
    change_db = sources.level_db - uncorrected.level_db - PIVOT_DB * (sources.exponent - uncorrected.exponent)[:, None]
    shared_db = float(np.median(change_db)) if len(change_db) else 0.0
    sources = sources._replace(level_db=sources.level_db - np.float32(shared_db))
    return sources, radio_of(sources, learned, shared_db)
