"""The pedometer, which turns one phone's motion samples, in batches of any size, into steps."""

from itertools import chain

import numpy as np

from aisleway.arrays import F64
from aisleway.messages import Imu
from aisleway.times import MAX_AHEAD_S
from localizers.kernel import ZERO, entry_kernel
from localizers.reckoning.attitude import fuse, set_attitude
from localizers.reckoning.cadence import RATE_HZ
from localizers.reckoning.gait import GAIT, LENGTH, STEP_COLUMNS, STEPS_TO_CONFIRM, Gaits, T
from localizers.reckoning.heading import accumulate_sample, describe_step, reset_sums
from localizers.reckoning.step_detector import confirm, detect, start_detecting
from localizers.reckoning.step_length import step_length

_MAX_GAP_S = 0.5
"""The longest gap between samples that is interpolated. After a longer one, the attitude is found afresh."""
_LONGEST_STEP_S = 0.8
_MAGNITUDES = (0.1, 200.0)
"""The range of plausible magnitudes of acceleration, in m/s². A sample outside it, as from a sensor that has not
started, is skipped."""
_MAX_VALUE = 1e5
"""The size of a gyroscope or magnetometer value at which its sample is skipped."""


def new_gait() -> Gaits:
    """Return the pedometer state of a phone that has sent nothing yet, as an array of one record."""
    return np.zeros(1, GAIT)


def detect_steps(gait: Gaits, imu: Imu) -> F64:
    """Update `gait` with these samples, and return the steps that they confirm, one per row, by the phone's clock.

    Samples that are no later than the last one are skipped, so a message that comes twice counts once.
    """
    times = np.array(imu.times, np.float64)
    accel, gyro, mag, rotation = [
        np.fromiter(chain.from_iterable(rows or ()), np.float64).reshape(len(times), width if rows else 0)
        for rows, width in ((imu.accel, 3), (imu.gyro, 3), (imu.mag, 3), (imu.rotation, 4))
    ]
    steps = np.empty((2 * len(times) + STEPS_TO_CONFIRM + 1, STEP_COLUMNS))
    return steps[: _process_samples(gait, imu.t + MAX_AHEAD_S, times, accel, gyro, mag, rotation, steps)].copy()


@entry_kernel
def _process_samples(
    gaits: Gaits, until: float, times: F64, accel: F64, gyro: F64, mag: F64, rotation: F64, steps: F64
) -> int:
    """Process the samples before `until`, write the confirmed steps to `steps`, and return how many there are.

    The last row of `steps` is scratch space.
    """
    gait, step, count = gaits[0], steps[-1], ZERO
    for i, t in enumerate(times):
        magnitude = np.sqrt(accel[i, 0] ** 2 + accel[i, 1] ** 2 + accel[i, 2] ** 2)
        largest = 0.0
        for column in range(3):
            largest = max(largest, abs(gyro[i, column]) if gyro.shape[1] else 0.0)
            largest = max(largest, abs(mag[i, column]) if mag.shape[1] else 0.0)
        if not (gait.t < t < until and _MAGNITUDES[0] < magnitude < _MAGNITUDES[1] and largest < _MAX_VALUE):
            continue
        if not gait.t or t - gait.t > _MAX_GAP_S:
            if not gait.t:
                gait.attitude[3] = 1.0
                start_detecting(gait, magnitude)
            gait.t, gait.began, gait.north_since, gait.magnitude = t - 1 / RATE_HZ, t, 0.0, magnitude
            gait.even_sample = int(t * RATE_HZ) + 1
        elapsed_s = t - gait.t
        if not (rotation.shape[1] and set_attitude(gait, rotation[i], t)):
            fuse(gait, t, elapsed_s, accel[i], gyro[i], mag[i])
        accumulate_sample(gait, elapsed_s, accel[i], mag[i])
        while gait.even_sample / RATE_HZ <= t:
            fraction = (gait.even_sample / RATE_HZ - gait.t) / elapsed_s
            swing = detect(gait, gait.magnitude + fraction * (magnitude - gait.magnitude))
            if swing:
                step[T] = gait.crest_t
                if not gait.samples:
                    accumulate_sample(gait, elapsed_s, accel[i], mag[i])
                describe_step(gait, step)
                step[LENGTH] = step_length(gait, step, swing)
                count = confirm(gait, step, swing, steps, count)
            elif gait.even_sample % (RATE_HZ // 2) == 0 and t - gait.last_swing_t > 2 * _LONGEST_STEP_S:
                reset_sums(gait)
            gait.even_sample += 1
        gait.t, gait.magnitude = t, magnitude
    return count
