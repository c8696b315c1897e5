"""The likelihood of an encounter: a ring about the better located partner (Qiu, Lin and Tseng, equation 4)."""

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import f32, kernel
from localizers.particles.state.cloud import LOG_WEIGHT, X, Y
from localizers.particles.state.device import Device
from localizers.particles.state.noise import draw, mix
from localizers.particles.state.workspace import Workspace

_ACCURACY_PER_SIGMA = 1.645
"""The partner's accuracy radius in standard deviations of the error across the ring, of which it holds nine in ten.
That error includes the measured distance's."""
_PARTNER_AGE_M = 1.0
"""The error that is added because the partner's position is a second old."""
_MOVE_ONE_IN = 20
"""The spacing of the particles that are moved onto the ring when the cloud is far outside it."""
_FAR_SIGMAS = 3.0


@kernel
def weigh_partner(device: Device, cloud: F32, partner: F32, key: int, work: Workspace) -> None:
    """Weigh the particles by their distance from the ring. `partner` holds x, y, accuracy radius and distance."""
    count, x, y, log_weight = device.count, cloud[X], cloud[Y], cloud[LOG_WEIGHT]
    partner_x, partner_y, accuracy, distance = partner[0], partner[1], partner[2], partner[3]
    sigma = np.hypot(accuracy / _ACCURACY_PER_SIGMA, _PARTNER_AGE_M)
    if np.hypot(device.x - partner_x, device.y - partner_y) > distance + _FAR_SIGMAS * sigma:
        # Weights cannot draw a cloud to where it has no particle, so a few are put there.
        cosine, sine = draw(work.noise.cosine, mix(key, 40), count), draw(work.noise.sine, mix(key, 40), count)
        for i in range(0, count, _MOVE_ONE_IN):
            x[i], y[i] = partner_x + distance * cosine[i], partner_y + distance * sine[i]
    sharpness = f32(work.settings.partner_weight / (2 * sigma**2))
    for i in range(count):
        off_ring = np.sqrt((x[i] - partner_x) * (x[i] - partner_x) + (y[i] - partner_y) * (y[i] - partner_y)) - distance
        log_weight[i] -= sharpness * off_ring * off_ring
    device.partner_accuracy = np.hypot(accuracy, np.hypot(distance, _PARTNER_AGE_M))
