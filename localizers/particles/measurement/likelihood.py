"""How well each particle explains the links' innovations, which `link_memory` defines, with the device's level free.

Each particle carries the mean of a Kalman filter on the level, and all share its variance. While it sums the log
likelihood, the kernel also sums its derivative by the level. With that, the level is integrated out and updated.
"""

import numpy as np

from aisleway.arrays import F32, I32
from localizers.grids import cell_indexes
from localizers.kernel import f32, kernel
from localizers.particles.state.cloud import LEVEL, MOVING, VELOCITY_X, VELOCITY_Y, X, Y
from localizers.particles.state.links import Links, is_mapped, path_of
from localizers.particles.state.workspace import Workspace
from localizers.vector_math import fast_log, multiply_add

FIT, PULL, _INNOVATION, _MOTION_X, _MOTION_Y = range(5)
"""These are rows of `work.rows`. FIT is the log likelihood, and PULL its derivative by the level."""

_DOUBT_SHARE = 0.2
"""This share of a map's own variance is added to an innovation's. The rest lasts, and so cancels."""


@kernel
def weigh(
    cloud: F32, count: int, links: Links, floor: int, level_variance: float, nearer_db: float, work: Workspace
) -> float:
    """Put each particle's log likelihood in the row FIT, and update its level. Return the level's new variance."""
    rows, level, moving = work.rows, cloud[LEVEL], cloud[MOVING]
    fit, pull, precision, heard = rows[FIT], rows[PULL], 1 / level_variance, 0.0
    rows[: PULL + 1, :count] = 0
    for motion, velocity in ((rows[_MOTION_X], cloud[VELOCITY_X]), (rows[_MOTION_Y], cloud[VELOCITY_Y])):
        for i in range(count):
            motion[i] = moving[i] * velocity[i]
    for k in range(len(links.source)):
        _innovations(cloud, count, links, k, floor, nearer_db, work)
        _add_link(cloud, count, links, k, floor, work)
        precision += (1 - links.carried[k]) ** 2 / links.variance[k]
        heard += links.novelty[k] * links.counted[k]
    if heard:
        add_audience(cloud[X], cloud[Y], level, heard, floor, fit, pull, work.indexes[:count], work)
    variance = f32(1 / precision)
    for i in range(count):
        level[i] += pull[i] * variance
        fit[i] += f32(0.5) * pull[i] * pull[i] * variance
    return 1 / precision


@kernel
def _innovations(cloud: F32, count: int, links: Links, k: int, floor: int, nearer_db: float, work: Workspace) -> None:
    """Work out one link's innovation about path loss, from where each particle was when the link was heard."""
    x, y, level, vx, vy = cloud[X], cloud[Y], cloud[LEVEL], work.rows[_MOTION_X], work.rows[_MOTION_Y]
    earlier_x, earlier_y, innovation, fit = work.earlier[0], work.earlier[1], work.rows[_INNOVATION], work.rows[FIT]
    source, age, carried = links.source[k], links.age_s[k], links.carried[k]
    level_db, slope, height2 = path_of(links, k, work.sources, work.radio, floor)
    source_x, source_y, new = work.sources.x[source], work.sources.y[source], f32(1) - carried
    excess = links.rssi[k] - carried * links.remembered[k] - new * level_db
    nearer = f32(0 if is_mapped(source, work.sources, floor) else nearer_db * new / links.variance[k])
    for i in range(count):
        dx, dy = multiply_add(age, vx[i], source_x - x[i]), multiply_add(age, vy[i], source_y - y[i])
        now = fast_log(multiply_add(dx, dx, multiply_add(dy, dy, height2)))
        dx, dy = source_x - earlier_x[i], source_y - earlier_y[i]
        loss = slope * multiply_add(-carried, fast_log(multiply_add(dx, dx, multiply_add(dy, dy, height2))), now)
        innovation[i] = multiply_add(-new, level[i], excess + loss)
        fit[i] = multiply_add(-nearer, loss, fit[i])


@kernel
def _add_link(cloud: F32, count: int, links: Links, k: int, floor: int, work: Workspace) -> None:
    """Take the link's tile off its innovation, and add the Gaussian of what is left."""
    sources, source, rows, indexes = work.sources, links.source[k], work.rows, work.indexes[:count]
    fit, pull, innovation, cells, tile = (
        rows[FIT],
        rows[PULL],
        rows[_INNOVATION],
        sources.cells,
        sources.tile[source, floor],
    )
    new = f32(1) - links.carried[k]
    half, firmness = f32(0.5) / links.variance[k], new / links.variance[k]
    if tile >= 0:
        place, shape, step_db = sources.tile_place[tile], sources.tile_shape[tile], sources.tile_step_db[source]
        cell_indexes(cloud[X], cloud[Y], rows[_MOTION_X], rows[_MOTION_Y], -links.age_s[k], place, shape, indexes)
        for i in range(count):
            innovation[i] -= new * step_db * f32(cells[np.uint32(indexes[i]), 0])
        if sources.surveyed[source]:
            # Where the map knows little the variance is wider, which brings in -ln σ. That is counted twice, since
            # surveyors walk where people do.
            widening = f32(_DOUBT_SHARE * step_db**2 / links.variance[k])
            novelty = links.novelty[k]
            for i in range(count):
                work.spare[i] = f32(cells[np.uint32(indexes[i]), 1])
            for i in range(count):
                wider = multiply_add(widening * work.spare[i], work.spare[i], f32(1))
                scaled = innovation[i] / wider
                fit[i] -= half * innovation[i] * scaled + novelty * fast_log(wider)
                pull[i] = multiply_add(firmness, scaled, pull[i])
            return
    for i in range(count):
        fit[i] = multiply_add(-half * innovation[i], innovation[i], fit[i])
        pull[i] = multiply_add(firmness, innovation[i], pull[i])


@kernel
def add_audience(
    x: F32, y: F32, level: F32, heard: float, floor: int, fit: F32, pull: F32, indexes: I32, work: Workspace
) -> None:
    """Divide the likelihood by the audience, once for each of `heard` links. `localizers.detection_map` gives the reason."""
    audience, power, usual_db = (
        work.sources.audience,
        f32(heard * work.settings.audience_weight),
        f32(work.radio.level_db),
    )
    cell_indexes(x, y, x, y, 0.0, audience.place[floor], audience.shape[floor], indexes)
    cells = audience.cells
    for i in range(len(indexes)):
        growth = cells[np.uint32(indexes[i]), 1]
        fit[i] -= power * (cells[np.uint32(indexes[i]), 0] + growth * (level[i] - usual_db))
        pull[i] -= power * growth
