"""A device's particles, one float32 row a quantity, and what is done to a cloud as a whole."""

import numpy as np

from aisleway.arrays import F32, I32
from localizers.kernel import f32, fast_exp, fast_log, kernel

X, Y, VELOCITY_X, VELOCITY_Y, MOVING, LEVEL, LOG_WEIGHT = range(7)
"""A particle that stands has MOVING at 0 and keeps its velocity, so it remembers its pace. LEVEL is the mean of a
Kalman filter on how many dB the device is stronger than the model's."""
QUANTITIES = 7


@kernel
def normalize(log_weight: F32, weight: F32) -> tuple[float, float]:
    """Fill `weight`, summing to 1, and make `log_weight` its log. Returns ln of the old sum, and the effective count."""
    top = _largest(log_weight)
    total = f32(0)
    for i in range(len(weight)):
        weight[i] = fast_exp(log_weight[i] - top)
        total += weight[i]
    log_total = top + fast_log(total)
    share, squares = f32(1) / total, f32(0)
    for i in range(len(weight)):
        weight[i] *= share
        squares += weight[i] * weight[i]
        log_weight[i] -= log_total
    return float(log_total), float(1 / squares)


@kernel
def _largest(values: F32) -> np.float32:
    top = values[0]
    for i in range(len(values)):
        top = values[i] if values[i] > top else top
    return f32(top)


@kernel
def weighted_mean(values: F32, weight: F32) -> np.float32:
    total = f32(0)
    for i in range(len(weight)):
        total += weight[i] * values[i]
    return total


@kernel
def weighted_variance(values: F32, weight: F32, mean: np.float32) -> np.float32:
    total = f32(0)
    for i in range(len(weight)):
        total += weight[i] * (values[i] - mean) * (values[i] - mean)
    return total


@kernel
def choose_parents(weight: F32, uniform: float, parents: I32) -> None:
    """Systematic resampling: child j descends from the particle whose share of the total holds (j + uniform) / n."""
    children = len(parents)
    parents[:] = 0
    reached = 1.0 - uniform
    # Each particle but the last marks where the next one's children begin; round-off can then index nothing beyond.
    for i in range(len(weight) - 1):
        reached += weight[i] * children
        first = int(reached)
        if first < children:
            parents[first] = i + 1
    latest = np.int32(0)
    for j in range(children):
        latest = max(latest, parents[j])
        parents[j] = latest


@kernel
def resample(cloud: F32, weight: F32, uniform: float, parents: I32, spare: F32) -> None:
    """Replace the first `len(weight)` particles by `len(parents)` of equal weight."""
    choose_parents(weight, uniform, parents)
    for quantity in range(LOG_WEIGHT):
        row = cloud[quantity]
        for i in range(len(weight)):
            spare[i] = row[i]
        for j in range(len(parents)):
            row[j] = spare[np.uint32(parents[j])]
    cloud[LOG_WEIGHT, : len(parents)] = -np.log(len(parents))
