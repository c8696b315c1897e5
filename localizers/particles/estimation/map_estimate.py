"""The place and the accuracy radius to report for a device that scans locate.

The cloud's spread shows only the errors that average out. The map's own errors last, and three things tell of them:
how badly a scan fits even its best places, how little the survey knows of those, and how far they are from the cloud.
"""

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import f32, kernel
from localizers.particles.measurement.scans import MapScan
from localizers.particles.motion.obstacles import onto_free_space
from localizers.particles.state.cloud import X, Y, centre_and_variance
from localizers.particles.state.device import Device
from localizers.particles.state.workspace import Workspace
from localizers.vector_math import dot

_MEDIAN_ROUNDS = 3


@kernel
def lasting_variance(device: Device, cloud: F32, scan: MapScan, work: Workspace) -> float:
    """Return the lasting error in m² that one scan suggests, given its fit to the floor and the cloud's weights."""
    radio_map, settings, weight = work.radio_map, work.map_settings, work.weight[: device.count]
    first, end = radio_map.first_cell[device.floor], radio_map.first_cell[device.floor + 1]
    posterior = work.maps.posterior[first:end]
    doubt = dot(radio_map.doubt[scan.radio, first:end], posterior)
    misfit = settings.neutral_misfit[scan.radio] - dot(work.maps.field[first:end], posterior) / scan.sharpness
    east = dot(radio_map.cells[0, first:end], posterior) - dot(cloud[X], weight)
    north = dot(radio_map.cells[1, first:end], posterior) - dot(cloud[Y], weight)
    error_m = work.settings.map_error_m * misfit * np.exp(settings.error_per_doubt * doubt)
    return float(error_m**2 + east**2 + north**2)


@kernel
def estimate_on_map(device: Device, cloud: F32, work: Workspace) -> tuple[float, float, float, float]:
    """Return x, y, the accuracy radius and the cloud's variance, given the normalized weights in `work.weight`."""
    weight = work.weight[: device.count]
    mean_x, mean_y, variance = centre_and_variance(cloud, weight, work.spare)
    x, y = geometric_median(cloud, weight, mean_x, mean_y, work.rows[0, : device.count], work.spare)
    x, y = onto_free_space(cloud, weight, x, y, work.space, device.floor, work.indexes[: device.count])
    device.x, device.y, device.lasting_variance = x, y, device.map_variance
    squared_error = variance + (x - mean_x) ** 2 + (y - mean_y) ** 2 + device.map_variance
    return x, y, work.map_settings.radius_per_spread * np.sqrt(squared_error), variance


@kernel
def geometric_median(cloud: F32, weight: F32, x: float, y: float, pull: F32, ones: F32) -> tuple[float, float]:
    """Run Weiszfeld's iteration from (x, y). The mean of two clusters is in neither, and the median is in one."""
    xs, ys = cloud[X], cloud[Y]
    ones[: len(weight)] = 1
    for _ in range(_MEDIAN_ROUNDS):
        for i in range(len(weight)):
            east, north = xs[i] - f32(x), ys[i] - f32(y)
            pull[i] = weight[i] / np.sqrt(east * east + north * north + f32(1))
        total = dot(ones, pull)
        x, y = dot(xs, pull) / total, dot(ys, pull) / total
    return x, y
