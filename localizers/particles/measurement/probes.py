"""How well some places explain the links taken alone, with no regard to where the device has been.

Recovery and the accuracy radius both ask this of a few probes. A link's whole error is a Student-t, and the level is
integrated out by one Newton step from its least-squares value.
"""

import numpy as np

from localizers.grids import cell_indexes
from localizers.kernel import f32, kernel
from localizers.particles.measurement.likelihood import FIT, PULL, add_audience
from localizers.particles.measurement.link_memory import noise_variance
from localizers.particles.state.cloud import LEVEL, X, Y
from localizers.particles.state.links import Links, is_mapped, path_of
from localizers.particles.state.workspace import Workspace
from localizers.vector_math import fast_log

_STIFFNESS = 2


@kernel
def weigh_probes(count: int, links: Links, floor: int, level_db: float, level_variance: float, work: Workspace) -> None:
    """Put the log likelihood of the first `count` of `work.probes` in the row FIT. `links.variance` is overwritten."""
    level, fit, pull, stiffness = work.probes[LEVEL], work.rows[FIT], work.rows[PULL], work.rows[_STIFFNESS]
    precision, freedom, heard = 1 / level_variance, work.settings.degrees_of_freedom, 0.0
    level[:count] = level_db * precision
    for k in range(len(links.source)):
        _residuals(count, links, k, floor, work)
        residual, share = work.probe_residuals[k], f32(1) / links.variance[k]
        for i in range(count):
            level[i] += share * residual[i]
        precision, heard = precision + share, heard + links.counted[k]
    per_variance, usual_db, shrink = f32(1 / level_variance), f32(level_db), f32(1 / precision)
    for i in range(count):
        level[i] *= shrink
        pull[i], stiffness[i] = (usual_db - level[i]) * per_variance, per_variance
        fit[i] = f32(0.5) * pull[i] * (level[i] - usual_db)
    for k in range(len(links.source)):
        residual, narrowness = work.probe_residuals[k], f32(1 / (freedom * links.variance[k]))
        power, scale = f32(freedom + 1), f32(0.5) * fast_log(links.variance[k])
        for i in range(count):
            apart = residual[i] - level[i]
            spread = f32(1) + apart * apart * narrowness
            firmness = power * narrowness / spread
            fit[i] -= f32(0.5) * power * fast_log(spread) + scale
            pull[i] += firmness * apart
            stiffness[i] += firmness
    if heard:
        add_audience(work.probes[X], work.probes[Y], level, heard, floor, fit, pull, work.indexes[:count], work)
    for i in range(count):
        fit[i] += f32(0.5) * pull[i] * pull[i] / stiffness[i]


@kernel
def _residuals(count: int, links: Links, k: int, floor: int, work: Workspace) -> None:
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
