"""The radius that holds the true place nine times in ten.

The cloud's spread shows only the errors that average out. Those that last (a gateway's gain, a shelf's shadow) shift
the whole cloud, by their size over how steeply the links change there: about 4σ² / Σ|∇RSSI|² in m², as in a
Cramér-Rao bound. That scales from a flat to a hall, and with how well the model fits the building.
"""

import numpy as np

from localizers.kernel import kernel
from localizers.particles.device import Device
from localizers.particles.links import Links, link_at
from localizers.particles.stillness import stillness
from localizers.particles.workspace import Workspace

_SMOOTHING = 0.2
_MAX_MISFIT_DB = 20.0
_LEAST_STEEPNESS = 0.1
"""(dB/m)². Even one far source says that the device is within its range."""


@kernel
def learn_lasting_error(device: Device, links: Links, x: float, y: float, variance: float, work: Workspace) -> None:
    settings, sources = work.settings, work.sources
    if not len(links.source):
        # Steps show their own drift in the cloud's spread.
        drift_m = settings.unheard_drift_m_s * (device.tick - device.last_step > 1)
        device.lasting_variance = device.map_variance or (np.sqrt(device.lasting_variance) + drift_m) ** 2
        return
    steepness, lasting = _LEAST_STEEPNESS, settings.noise_db**2
    frozen = stillness(device) * settings.frozen_lasting_share
    for k in range(len(links.source)):
        excess_db, distance2 = link_at(links, k, sources, device.floor, x, y)
        share = settings.surveyed_lasting_share if sources.surveyed[links.source[k]] else settings.lasting_share
        lasting += (share + frozen) * min(abs(excess_db - device.level_db), _MAX_MISFIT_DB) ** 2
        steepness += (sources.exponent[links.source[k]] * 10 / np.log(10)) ** 2 / (distance2 + variance)
    latest = 4 * lasting / (len(links.source) + 1) / steepness
    if not device.borrowed_accuracy:  # The bound knows no walls, but the cloud does: a corridor leaves less room.
        latest = min(latest, (settings.lasting_per_spread + 10 * frozen) * variance)
    latest = min(latest, device.map_variance or latest)
    device.lasting_variance += (latest - device.lasting_variance) * (_SMOOTHING if device.lasting_variance else 1.0)


@kernel
def accuracy(device: Device, variance: float, work: Workspace) -> float:
    """A partner can shrink the cloud without end, so it replaces the lasting error only by its own whole radius."""
    scale, lasting = work.settings.radius_per_spread, device.lasting_variance
    if device.borrowed_accuracy:
        lasting = min(lasting, (device.borrowed_accuracy / scale) ** 2)
    return float(scale * np.sqrt(variance + lasting))
