"""The estimation step: reduce a weighted cloud to the position and the accuracy radius that are reported."""

import numpy as np

from localizers.kernel import kernel
from localizers.particles.estimation.accuracy import accuracy_radius, update_lasting_variance
from localizers.particles.estimation.map_estimate import estimate_on_map
from localizers.particles.motion.obstacles import snap_to_free_space
from localizers.particles.motion.stillness import activity, suppress_jitter
from localizers.particles.state.cloud import centre_and_variance
from localizers.particles.state.device import Device, Track
from localizers.particles.state.links import Links, is_mapped
from localizers.particles.state.noise import mix
from localizers.particles.state.workspace import Workspace


@kernel
def estimate(device: Device, track: Track, links: Links, work: Workspace) -> tuple[float, float, float]:
    """Return the device's x, y and accuracy radius in metres, given the normalized weights in `work.weight`."""
    cloud, weight = track.cloud, work.weight[: device.count]
    if device.map_variance and not len(links.source):
        found = estimate_on_map(device, cloud, work)
        device.centre_x, device.centre_y = found[:2]
        return found[:3]
    device.centre_x, device.centre_y, variance = centre_and_variance(cloud, weight, work.spare)
    if len(links.source):
        is_surveyed = is_mapped(links.source[0], work.sources, device.floor)
        update_lasting_variance(device, is_surveyed, track.link_memory, mix(device.key, device.tick), work)
    elif device.tick - device.last_step_tick > 1:  # Steps show their own drift in the cloud's spread.
        drift_m = work.settings.unheard_drift_m_s * activity(device, work.settings)
        device.lasting_variance = (np.sqrt(device.lasting_variance) + drift_m) ** 2
    x, y = suppress_jitter(device, device.centre_x, device.centre_y, variance, work.settings)
    x, y = snap_to_free_space(cloud, weight, x, y, work.space, device.floor, work.indexes[: device.count])
    device.x, device.y = x, y
    return x, y, accuracy_radius(device, variance + (x - device.centre_x) ** 2 + (y - device.centre_y) ** 2, work)
