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
    steepness, lasting = _LEAST_STEEPNESS, settings.lasting_share * settings.noise_db**2
    frozen = stillness(device) * settings.frozen_lasting_share
    for k in range(len(links.source)):
        excess_db, distance2 = link_at(links, k, sources, device.floor, x, y)
        share = settings.surveyed_lasting_share if sources.surveyed[links.source[k]] else settings.lasting_share
        lasting += (share + frozen) * min(abs(excess_db - device.level_db), _MAX_MISFIT_DB) ** 2
        steepness += (sources.exponent[links.source[k]] * 10 / np.log(10)) ** 2 / (distance2 + variance)
    latest = 4 * lasting / (len(links.source) + 1) / steepness
    device.lasting_variance += (latest - device.lasting_variance) * (_SMOOTHING if device.lasting_variance else 1.0)


@kernel
def accuracy(device: Device, variance: float, work: Workspace) -> float:
    return float(work.settings.radius_per_spread * np.sqrt(variance + device.lasting_variance))
