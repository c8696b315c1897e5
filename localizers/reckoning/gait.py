"""What is kept of one phone between two samples. It is all there is, so batching cannot change a step."""

from typing import TYPE_CHECKING, Any

import numpy as np

from localizers.reckoning.cadence import RESONATORS

STEP_S = 0.5
"""A step takes about this long. It is timed by the jolt that ends it, which is felt a little late."""
STEPS_TO_CONFIRM = 5
"""Handling a phone shakes it too, but not this many times in rhythm."""

T, LENGTH, HEADING, POINTED, FIELD_UP, FIELD_ACROSS = range(6)
"""A step's columns. HEADING is in degrees clockwise from north. POINTED is 1 where the phone was held ahead, and 0
where the heading had to be read from the gait. The magnetic field is in µT. What is not known is UNKNOWN."""
STEP_COLUMNS = 6
UNKNOWN = -1000.0

GAIT = np.dtype(
    [
        ("t", np.float64),  # Of the last sample; 0 before the first.
        ("magnitude", np.float64),
        ("even_sample", np.int64),  # The next one at the even rate, counted from 1970.
        # Attitude
        ("attitude", np.float64, 4),  # x, y, z, w: from the phone's axes to east, north, up.
        ("north_since", np.float64),  # Since when the attitude has known north; 0 while it does not.
        ("began", np.float64),
        # Step detection
        ("gravity", np.float64),
        ("smoothed", np.float64, 2),
        ("resonance", np.float64, RESONATORS),
        ("quadrature", np.float64, RESONATORS),
        ("cadence_hz", np.float64),
        ("sharpness", np.float64),
        ("band", np.float64, 4),
        ("wave", np.float64),
        ("crest", np.float64),
        ("crest_t", np.float64),
        ("lowest", np.float64),
        ("highest", np.float64),
        ("usual_crest", np.float64),
        # Sums since the last step
        ("samples", np.float64),
        ("pointing", np.float64, 2),
        ("held", np.float64),
        ("surge", np.float64, 2),
        ("field", np.float64, 3),  # Up, across, and how many samples had one.
        # Direction of walking
        ("rise", np.float64, 2),
        ("level_acceleration", np.float64, 2),
        ("forward", np.float64, 2),  # Relative to the phone's own turning.
        ("last_surge", np.float64, 2),
        # Confirmation
        ("last_swing_t", np.float64),
        ("last_swing", np.float64),
        ("last_heading", np.float64),
        ("last_step_t", np.float64),
        ("waiting", np.int64),
        ("unconfirmed", np.float64, (STEPS_TO_CONFIRM, STEP_COLUMNS)),
    ]
)

if TYPE_CHECKING:
    Gait = np.record
    Gaits = np.ndarray[Any, Any]
else:
    Gait = Gaits = object
