"""The layout of a cloud, which is one device's particles, and the operations on its weights, such as resampling."""

import numpy as np

from aisleway.arrays import F32, I16, I32
from localizers.kernel import f32, kernel
from localizers.vector_math import dot, fast_exp

X, Y, VELOCITY_X, VELOCITY_Y, MOVING, LEVEL, LOG_WEIGHT = range(7)
"""The rows of a cloud, a float32 array with one column for each particle. MOVING is the share of its velocity at which
a particle moves; at 0 it stands, but keeps its velocity. LEVEL is the mean of a Kalman filter on how many dB stronger
the device is than the model expects."""
QUANTITIES = 7

ALONG, ASIDE = range(2)
"""The rows of `strides`, the further state of the particles of a device that takes steps. A particle moves by ALONG + i
× ASIDE times each step, as complex numbers, so the pair holds both its step scale and its heading bias."""
STRIDE_QUANTITIES = 2


@kernel
def normalize(log_weight: F32, weight: F32, spare: F32) -> tuple[float, float]:
    """Fill `weight` with the normalized weights, and shift `log_weight` to match.

    Return ln of the weights' sum before normalizing, and the effective sample size.
    """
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
    """Return the particles' weighted mean x and y, and their mean squared distance from there."""
    x, y = cloud[X], cloud[Y]
    mean_x, mean_y = f32(dot(x, weight)), f32(dot(y, weight))
    for i in range(len(weight)):
        spare[i] = (x[i] - mean_x) * (x[i] - mean_x) + (y[i] - mean_y) * (y[i] - mean_y)
    return float(np.float64(mean_x)), float(np.float64(mean_y)), dot(spare, weight)


@kernel
def choose_parents(weight: F32, uniform: float, parents: I32) -> None:
    """Fill `parents` by systematic resampling.

    Child j of n descends from the particle in whose part of the cumulative weight (j + uniform) / n falls.
    """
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
    """Copy each parent's column of `rows` to its children. The parents are among the first `count` columns."""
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
