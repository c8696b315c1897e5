"""A device's particles, one float32 row a quantity, and what is done to a cloud as a whole."""

import numpy as np

from aisleway.arrays import F32, I16, I32
from localizers.kernel import f32, kernel
from localizers.vector_math import dot, fast_exp

X, Y, VELOCITY_X, VELOCITY_Y, MOVING, LEVEL, LOG_WEIGHT = range(7)
"""MOVING is the share of its velocity at which a particle moves. At 0 it stands, and still remembers its pace. LEVEL
is the mean of a Kalman filter on how many dB the device is stronger than the model's."""
QUANTITIES = 7

ALONG, ASIDE = range(2)
"""The further quantities of a device that takes steps. A particle goes ALONG + i × ASIDE times each step, as complex
numbers: that is its step scale and its heading bias in one."""
STRIDE_QUANTITIES = 2


@kernel
def normalize(log_weight: F32, weight: F32, spare: F32) -> tuple[float, float]:
    """Fill `weight`, summing to 1, and make `log_weight` its log. Returns ln of the old sum and the effective count."""
    top = largest(log_weight)
    for i in range(len(weight)):
        weight[i], spare[i] = fast_exp(log_weight[i] - top), f32(1)
    total = dot(spare, weight)
    share, log_total = f32(1 / total), f32(top + np.log(total))
    for i in range(len(weight)):
        weight[i] *= share
        log_weight[i] -= log_total
    return float(log_total), 1 / dot(weight, weight)


@kernel
def largest(values: F32) -> np.float32:
    top = values[0]
    for i in range(len(values)):
        top = values[i] if values[i] > top else top
    return f32(top)


@kernel
def centre_and_variance(cloud: F32, weight: F32, spare: F32) -> tuple[float, float, float]:
    """The weighted mean of x and of y, and the mean squared distance from there."""
    x, y = cloud[X], cloud[Y]
    mean_x, mean_y = f32(dot(x, weight)), f32(dot(y, weight))
    for i in range(len(weight)):
        spare[i] = (x[i] - mean_x) * (x[i] - mean_x) + (y[i] - mean_y) * (y[i] - mean_y)
    return float(np.float64(mean_x)), float(np.float64(mean_y)), dot(spare, weight)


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
def inherit(rows: F32 | I16, count: int, parents: I32, spare: F32) -> None:
    """Give each child its parent's values, from among the first `count`."""
    for quantity in range(len(rows)):
        row = rows[quantity]
        for i in range(count):
            spare[i] = row[i]
        for j in range(len(parents)):
            row[j] = spare[np.uint32(parents[j])]


@kernel
def resample(cloud: F32, weight: F32, uniform: float, parents: I32, spare: F32) -> None:
    """Replace the first `len(weight)` particles by `len(parents)` of equal weight."""
    choose_parents(weight, uniform, parents)
    inherit(cloud[:LOG_WEIGHT], len(weight), parents, spare)
    cloud[LOG_WEIGHT, : len(parents)] = -np.log(len(parents))
