"""The likelihood of probes, which are trial positions, given the links alone and not the device's past.

The lost test and the accuracy radius both use it. A link's whole error is a Student-t, and the level is integrated out
by one Newton step from its least-squares value.
"""

import numpy as np

from localizers.grids import cell_indexes
from localizers.kernel import f32, kernel
from localizers.particles.measurement.likelihood import GRADIENT, LOG_LIKELIHOOD, add_detection_term
from localizers.particles.measurement.link_memory import noise_variance
from localizers.particles.state.cloud import LEVEL, X, Y
from localizers.particles.state.links import Links, is_mapped, path_of
from localizers.particles.state.workspace import Workspace
from localizers.vector_math import fast_log

_CURVATURE = 2
"""The row of `work.rows` that holds the log likelihood's curvature in the level, for the Newton step."""


@kernel
def weigh_probes(count: int, links: Links, floor: int, level_db: float, level_variance: float, work: Workspace) -> None:
    """Put the log likelihood of the first `count` of `work.probes` in the row LOG_LIKELIHOOD.

    It overwrites `links.variance` and `work.probe_residuals`.
    """
    level, log_likelihood, gradient, curvature = (
        work.probes[LEVEL],
        work.rows[LOG_LIKELIHOOD],
        work.rows[GRADIENT],
        work.rows[_CURVATURE],
    )
    precision, freedom, detections = 1 / level_variance, work.settings.degrees_of_freedom, 0.0
    level[:count] = level_db * precision
    for k in range(len(links.source)):
        _residuals(count, links, k, floor, work)
        residual, weight = work.probe_residuals[k], f32(1) / links.variance[k]
        for i in range(count):
            level[i] += weight * residual[i]
        precision, detections = precision + weight, detections + links.counted[k]
    per_variance, usual_db, shrink = f32(1 / level_variance), f32(level_db), f32(1 / precision)
    for i in range(count):
        level[i] *= shrink
        gradient[i], curvature[i] = (usual_db - level[i]) * per_variance, per_variance
        log_likelihood[i] = f32(0.5) * gradient[i] * (level[i] - usual_db)
    for k in range(len(links.source)):
        residual, narrowness = work.probe_residuals[k], f32(1 / (freedom * links.variance[k]))
        power, scale = f32(freedom + 1), f32(0.5) * fast_log(links.variance[k])
        for i in range(count):
            error = residual[i] - level[i]
            spread = f32(1) + error * error * narrowness
            link_precision = power * narrowness / spread
            log_likelihood[i] -= f32(0.5) * power * fast_log(spread) + scale
            gradient[i] += link_precision * error
            curvature[i] += link_precision
    if detections:
        add_detection_term(
            work.probes[X],
            work.probes[Y],
            level,
            detections,
            floor,
            log_likelihood,
            gradient,
            work.indexes[:count],
            work,
        )
    for i in range(count):
        log_likelihood[i] += f32(0.5) * gradient[i] * gradient[i] / curvature[i]


@kernel
def _residuals(count: int, links: Links, k: int, floor: int, work: Workspace) -> None:
    """Fill in one link's residual at each probe, and the variance of its whole error."""
    sources, source, x, y, residual = (
        work.sources,
        links.source[k],
        work.probes[X],
        work.probes[Y],
        work.probe_residuals[k],
    )
    links.variance[k] = work.radio.shadowing_db**2 + noise_variance(work) / links.readings[k]
    if sources.floor[source] != floor and not is_mapped(source, sources, floor):
        links.variance[k] += work.settings.floor_loss_spread_db**2
    level_db, slope, height2 = path_of(links, k, sources, work.radio, floor)
    excess, source_x, source_y = links.rssi[k] - level_db, sources.x[source], sources.y[source]
    for i in range(count):
        dx, dy = x[i] - source_x, y[i] - source_y
        residual[i] = excess + slope * fast_log(dx * dx + dy * dy + height2)
    tile, indexes = sources.tile[source, floor], work.indexes[:count]
    if tile >= 0:
        cell_indexes(x, y, x, y, 0.0, sources.tile_place[tile], sources.tile_shape[tile], indexes)
        for i in range(count):
            residual[i] -= sources.tile_step_db[source] * f32(sources.cells[np.uint32(indexes[i]), 0])
