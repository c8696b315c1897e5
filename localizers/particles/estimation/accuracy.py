"""The accuracy radius of a device that links locate: the radius that holds the true position nine times in ten.

The cloud's spread shows the errors that average out, but some last: a gateway's gain, the shadow of a wall. Their
effect depends on the ambiguity, which is how far the device could be moved and still fit its links. To measure it,
probes are laid on a spiral about the estimate and weighed by the links' means alone. Their spread follows from the
building's own shadowing, and is wide wherever the geometry is poor: with few gateways, across a line of them, and
beyond the last. Where the links contradict each other more than shadowing explains, `jackknife` widens it further.
"""

import numpy as np

from aisleway.arrays import F32
from localizers.interface import RADIUS_PER_SPREAD
from localizers.kernel import ZERO, f32, kernel
from localizers.particles.estimation.jackknife import DISTANCE2, LOG_PRIOR, jackknife
from localizers.particles.measurement.likelihood import GRADIENT, LOG_LIKELIHOOD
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
"""The interval at which the lasting variance is measured."""
_SMOOTHING = 0.35
"""The weight of each new measurement in the moving average of the ambiguity."""
_CONTRADICTION_SMOOTHING = 0.1
"""The weight of each new measurement in the moving average of the links' contradiction. Fading makes links disagree for
some seconds, and only what holds for half a minute is the model's fault."""
_FEWEST_JACKKNIFED, _MOST_JACKKNIFED = 4, 8
"""The range of link counts for which the jackknife is run. With fewer, the remaining links cannot fix the position and
the level. With more, they outvote a wrong one, and the posterior is so narrow that the jackknife would measure only the
gaps between the probes."""
_NEAREST_M, _FARTHEST_M = 0.4, 40.0
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_GROWTH = (_FARTHEST_M / _NEAREST_M) ** (1 / (PROBES - 1))
_TURN_X, _TURN_Y = _GROWTH * np.cos(_GOLDEN_ANGLE), _GROWTH * np.sin(_GOLDEN_ANGLE)
"""The complex factor that turns one probe's offset from the estimate into the next one's."""
_BLOCKED_COST = 8.0
"""The log prior that a probe loses for lying in an obstacle."""
_SURVEYED_SHARE = 0.1
"""The share of the lasting variance that remains where a survey has mapped the links."""


@kernel
def update_lasting_variance(device: Device, is_mapped: bool, memory: F32, key: int, work: Workspace) -> None:
    """Measure `device.lasting_variance` again if that is due. Call it only in ticks that have links."""
    if device.lasting_variance and device.tick - device.assessed_tick < _EVERY_S:
        return
    device.assessed_tick, settings = device.tick, work.settings
    links = remembered_links(memory, work.remembered, work)
    latest = _ambiguity(device, links, key, work)
    device.ambiguity += (latest - device.ambiguity) * (_SMOOTHING if device.lasting_variance else 1.0)
    # The position takes up two of the links' degrees of freedom, so few links hide part of the site's shadowing.
    count = max(len(links.source), _FEWEST_JACKKNIFED)
    share = settings.lasting_share * count / (count - 2) + standing(device, settings) * settings.frozen_lasting_share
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
    """Return the mean squared distance, in m², from the estimate to the places that explain the remembered links.

    It leaves the probes in `work` as `jackknife` needs them.
    """
    x, y, log_likelihood, weight = work.probes[X], work.probes[Y], work.rows[LOG_LIKELIHOOD], work.rows[GRADIENT]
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
            log_likelihood[i] -= nearer * work.probe_residuals[k, i]
    for i in range(PROBES):  # Each probe stands for an area that grows as its distance squared.
        is_blocked = not is_free(work.space, device.floor, np.float64(x[i]), np.float64(y[i]))
        log_prior[i] = fast_log(distance2[i]) - f32(_BLOCKED_COST) * f32(is_blocked)
        log_likelihood[i] += log_prior[i]
    normalize(log_likelihood[:PROBES], weight[:PROBES], work.spare)
    return dot(distance2, weight[:PROBES])


@kernel
def accuracy_radius(device: Device, variance: float, work: Workspace) -> float:
    """Return the accuracy radius in metres, from the cloud's variance about the estimate and the lasting variance.

    A partner can shrink the cloud without limit, so after an encounter its whole radius stands for the lasting error.
    """
    scale, lasting = work.settings.radius_per_spread, device.lasting_variance
    if device.partner_accuracy:
        lasting = (device.partner_accuracy / scale) ** 2
    return float(np.sqrt(RADIUS_PER_SPREAD**2 * variance + scale**2 * lasting))
