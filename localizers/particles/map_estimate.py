"""The place and the accuracy radius to report for a device that scans locate."""

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import kernel
from localizers.particles.cloud import centre_and_variance
from localizers.particles.device import Device
from localizers.particles.obstacles import onto_free_space
from localizers.particles.stillness import steady
from localizers.particles.workspace import Workspace


@kernel
def estimate_on_map(device: Device, cloud: F32, work: Workspace) -> tuple[float, float, float, float]:
    """Return x, y, the accuracy radius and the cloud's variance, given the normalized weights in `work.weight`."""
    weight = work.weight[: device.count]
    mean_x, mean_y, variance = centre_and_variance(cloud, weight, work.spare)
    x, y = steady(device, mean_x, mean_y, variance, work.settings)
    x, y = onto_free_space(cloud, weight, x, y, work.space, device.floor, work.indexes[: device.count])
    device.x, device.y, device.lasting_variance = x, y, device.map_variance
    squared_error = variance + (x - mean_x) ** 2 + (y - mean_y) ** 2 + device.map_variance
    return x, y, work.settings.radius_per_spread * np.sqrt(squared_error), variance
