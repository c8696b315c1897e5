"""The position and the accuracy radius of a device that scans on a radio map locate.

The cloud's spread shows only the errors that average out, so the radius also counts the map's lasting error, which
`measurement.scan_weighing` keeps in `device.map_variance`.
"""

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import f32, kernel
from localizers.particles.motion.obstacles import snap_to_free_space
from localizers.particles.state.cloud import X, Y, centre_and_variance
from localizers.particles.state.device import Device
from localizers.particles.state.workspace import Workspace
from localizers.vector_math import dot

_MEDIAN_ROUNDS = 3


@kernel
def estimate_on_map(device: Device, cloud: F32, work: Workspace) -> tuple[float, float, float, float]:
    """Return x, y, the accuracy radius and the cloud's variance, given the normalized weights in `work.weight`."""
    weight = work.weight[: device.count]
    mean_x, mean_y, variance = centre_and_variance(cloud, weight, work.spare)
    x, y = geometric_median(cloud, weight, mean_x, mean_y, work.rows[0, : device.count], work.spare)
    x, y = snap_to_free_space(cloud, weight, x, y, work.space, device.floor, work.indexes[: device.count])
    device.x, device.y, device.lasting_variance = x, y, device.map_variance
    squared_error = variance + (x - mean_x) ** 2 + (y - mean_y) ** 2 + device.map_variance
    return x, y, work.map_settings.radius_per_spread * np.sqrt(squared_error), variance


@kernel
def geometric_median(cloud: F32, weight: F32, x: float, y: float, scaled_weight: F32, ones: F32) -> tuple[float, float]:
    """Return the particles' weighted geometric median, by Weiszfeld's iteration from (x, y).

    The mean of two clusters is in neither, but the median is in one. The last two arguments are scratch space.
    """
    xs, ys = cloud[X], cloud[Y]
    ones[: len(weight)] = 1
    for _ in range(_MEDIAN_ROUNDS):
        for i in range(len(weight)):
            east, north = xs[i] - f32(x), ys[i] - f32(y)
            scaled_weight[i] = weight[i] / np.sqrt(east * east + north * north + f32(1))
        total = dot(ones, scaled_weight)
        x, y = dot(xs, scaled_weight) / total, dot(ys, scaled_weight) / total
    return x, y
