"""Defines the columns of a step, and the record that holds the pedometer's state for one phone.

The record is all the state there is, so the way that samples are batched cannot change a step.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from localizers.reckoning.cadence import RESONATORS

STEP_S = 0.5
"""The typical duration of a step. A step is timed by the jolt that ends it, which is felt a little late."""
STEPS_TO_CONFIRM = 5
"""The number of steps in rhythm that confirm a walk. Handling a phone shakes it too, but not so many times."""

T, LENGTH, HEADING, POINTED, FIELD_UP, FIELD_ACROSS = range(6)
"""The columns of a step. T is its time, LENGTH is in metres, and HEADING is in degrees clockwise from north. POINTED is
1 if the phone was held ahead, and 0 if the heading had to be inferred from the gait. The magnetic field, upward and
horizontal, is in µT."""
STEP_COLUMNS = 6
UNKNOWN = -1000.0
"""The value of a step's column that could not be measured."""

GAIT = np.dtype(
    [
        ("t", np.float64),  # The time of the last sample, or 0 before the first.
        ("magnitude", np.float64),
        ("even_sample", np.int64),  # The number of the next sample at the uniform rate, counted from 1970.
        # Attitude
        ("attitude", np.float64, 4),  # x, y, z, w: from the phone's axes to east, north, up.
        ("north_since", np.float64),  # The time at which north was first known, or 0 while it is not.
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
        ("field", np.float64, 3),  # The upward field, the horizontal field, and the number of their samples.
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
"""The numpy record type of one phone's pedometer state. Checkpoints hold its raw bytes."""

if TYPE_CHECKING:
    Gait = np.record
    Gaits = np.ndarray[Any, Any]
else:
    Gait = Gaits = object
