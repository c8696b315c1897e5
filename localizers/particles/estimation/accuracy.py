"""The radius that holds the true place nine times in ten.

The cloud's spread shows the errors that average out, but some never do: a gateway's gain, the shadow of a wall. What
those can do depends on how far the device could be moved before its links objected. So probes are laid on a spiral
about the estimate, and weighed by the links' means alone. Their spread follows from the building's own shadowing, and
is wide wherever the geometry is poor: with few gateways, across a line of them, and beyond the last.
Where the links contradict each other more than that shadowing explains, `jackknife` widens the radius further.
"""

import numpy as np

from aisleway.arrays import F32
from localizers.interface import RADIUS_PER_SPREAD
from localizers.kernel import ZERO, f32, kernel
from localizers.particles.estimation.jackknife import DISTANCE2, LOG_PRIOR, jackknife
from localizers.particles.measurement.likelihood import FIT, PULL
from localizers.particles.measurement.link_memory import remembered_links
from localizers.particles.measurement.probes import weigh_probes
from localizers.particles.motion.obstacles import is_free
from localizers.particles.motion.stillness import standing, walking
from localizers.particles.state.cloud import X, Y, normalize
from localizers.particles.state.device import Device
from localizers.particles.state.links import Links
from localizers.particles.state.noise import draw, mix
from localizers.particles.state.workspace import PROBES, Workspace
from localizers.vector_math import dot, fast_log

_EVERY_S = 3
_SMOOTHING = 0.35
_CONTRADICTION_SMOOTHING = 0.1
"""Fading makes links disagree for some seconds. Only what holds for half a minute is the model's fault."""
_FEWEST_JACKKNIFED, _MOST_JACKKNIFED = 4, 8
"""With fewer links, those that are left cannot fix the place and the level. With more, they outvote a wrong one, and
the posterior is so narrow that the jackknife would measure only the gaps between the probes."""
_NEAREST_M, _FARTHEST_M = 0.4, 40.0
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_GROWTH = (_FARTHEST_M / _NEAREST_M) ** (1 / (PROBES - 1))
_TURN_X, _TURN_Y = _GROWTH * np.cos(_GOLDEN_ANGLE), _GROWTH * np.sin(_GOLDEN_ANGLE)
"""Each probe is the one before, as a complex number, times this."""
_BLOCKED_COST = 8.0
_SURVEYED_SHARE = 0.1
"""A survey's map leaves this share of the lasting variance."""


@kernel
def learn_lasting_error(device: Device, is_mapped: bool, memory: F32, key: int, work: Workspace) -> None:
    """Renew `device.lasting_variance` if that is due. It is called in ticks that have links."""
    if device.lasting_variance and device.tick - device.assessed < _EVERY_S:
        return
    device.assessed, settings = device.tick, work.settings
    links = remembered_links(memory, work.remembered, work)
    latest = _ambiguity(device, links, key, work)
    device.ambiguity += (latest - device.ambiguity) * (_SMOOTHING if device.lasting_variance else 1.0)
    share = settings.lasting_share + standing(device, settings) * settings.frozen_lasting_share
    share *= _SURVEYED_SHARE if is_mapped else 1.0
    excess = 0.0
    if not is_mapped and _FEWEST_JACKKNIFED <= len(links.source) <= _MOST_JACKKNIFED:
        found, expected = jackknife(links, device.level_db, work.radio.level_range_db**2, work)
        excess = found - settings.jackknife_margin * expected
    device.contradiction += (excess - device.contradiction) * _CONTRADICTION_SMOOTHING
    lasting = share * device.ambiguity + settings.jackknife_share * max(device.contradiction, 0.0)
    device.lasting_variance = min(lasting, device.map_variance or 1e30)


@kernel
def _ambiguity(device: Device, links: Links, key: int, work: Workspace) -> float:
    """Return the mean squared distance from the estimate of the places that explain the remembered links.

    It leaves the probes in `work` as `jackknife` needs them.
    """
    x, y, fit, weight = work.probes[X], work.probes[Y], work.rows[FIT], work.rows[PULL]
    distance2, log_prior = work.rows[DISTANCE2], work.rows[LOG_PRIOR]
    dx = _NEAREST_M * np.float64(draw(work.noise.cosine, mix(key, 30), ZERO + 1)[0])
    dy = _NEAREST_M * np.float64(draw(work.noise.sine, mix(key, 30), ZERO + 1)[0])
    for i in range(PROBES):
        x[i], y[i], distance2[i] = device.centre_x + dx, device.centre_y + dy, dx * dx + dy * dy
        dx, dy = dx * _TURN_X - dy * _TURN_Y, dx * _TURN_Y + dy * _TURN_X
    weigh_probes(ZERO + PROBES, links, device.floor, device.level_db, work.radio.level_range_db**2, work)
    nearer_db = work.settings.nearer_db * walking(device, work.settings)
    for k, source in enumerate(links.source):  # A residual grows as the path loss does.
        nearer = f32(nearer_db * (not work.sources.surveyed[source]) / links.variance[k])
        for i in range(PROBES):
            fit[i] -= nearer * work.probe_residuals[k, i]
    for i in range(PROBES):  # Each probe stands for an area that grows as its distance squared.
        is_blocked = not is_free(work.space, device.floor, np.float64(x[i]), np.float64(y[i]))
        log_prior[i] = fast_log(distance2[i]) - f32(_BLOCKED_COST) * f32(is_blocked)
        fit[i] += log_prior[i]
    normalize(fit[:PROBES], weight[:PROBES], work.spare)
    return dot(distance2, weight[:PROBES])


@kernel
def accuracy(device: Device, variance: float, work: Workspace) -> float:
    """A partner can shrink the cloud without end, so its own whole radius then stands for the lasting error."""
    scale, lasting = work.settings.radius_per_spread, device.lasting_variance
    if device.borrowed_accuracy:
        lasting = (device.borrowed_accuracy / scale) ** 2
    return float(np.sqrt(RADIUS_PER_SPREAD**2 * variance + scale**2 * lasting))
