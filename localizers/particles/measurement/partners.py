"""A device that meets a better located one is on a ring about it (Qiu, Lin and Tseng, equation 4)."""

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import f32, kernel
from localizers.particles.state.cloud import LOG_WEIGHT, X, Y
from localizers.particles.state.device import Device
from localizers.particles.state.noise import draw, mix
from localizers.particles.state.workspace import Workspace

_ACCURACY_PER_SIGMA = 1.645
"""The partner's accuracy holds nine in ten of the errors across the ring, those of the distance among them."""
_PARTNER_AGE_M = 1.0
"""The partner's place is a second old."""
_RINGED_EVERY = 20
_FAR_SIGMAS = 3.0


@kernel
def meet(device: Device, cloud: F32, partner: F32, key: int, work: Workspace) -> None:
    """`partner` holds x, y, accuracy and distance."""
    count, x, y, log_weight = device.count, cloud[X], cloud[Y], cloud[LOG_WEIGHT]
    partner_x, partner_y, accuracy, distance = partner[0], partner[1], partner[2], partner[3]
    sigma = np.hypot(accuracy / _ACCURACY_PER_SIGMA, _PARTNER_AGE_M)
    if np.hypot(device.x - partner_x, device.y - partner_y) > distance + _FAR_SIGMAS * sigma:
        # Weights cannot draw a cloud to where it has no particle, so a few are put there.
        cosine, sine = draw(work.noise.cosine, mix(key, 40), count), draw(work.noise.sine, mix(key, 40), count)
        for i in range(0, count, _RINGED_EVERY):
            x[i], y[i] = partner_x + distance * cosine[i], partner_y + distance * sine[i]
    sharpness = f32(work.settings.partner_weight / (2 * sigma**2))
    for i in range(count):
        off_ring = np.sqrt((x[i] - partner_x) * (x[i] - partner_x) + (y[i] - partner_y) * (y[i] - partner_y)) - distance
        log_weight[i] -= sharpness * off_ring * off_ring
    device.borrowed_accuracy = np.hypot(accuracy, np.hypot(distance, _PARTNER_AGE_M))
