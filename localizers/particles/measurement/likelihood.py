"""The likelihood of each particle given the links' innovations, which `link_memory` defines.

The device's level is marginalized (Rao-Blackwellization): each particle carries the mean of a Kalman filter on it, and
all share the variance. The kernels sum the log likelihood and its derivative by the level, and with those the level is
integrated out and updated.
"""

import numpy as np

from aisleway.arrays import F32, I32
from localizers.grids import cell_indexes
from localizers.kernel import f32, kernel
from localizers.particles.state.cloud import LEVEL, MOVING, VELOCITY_X, VELOCITY_Y, X, Y
from localizers.particles.state.links import Links, is_mapped, path_of
from localizers.particles.state.workspace import Workspace
from localizers.vector_math import fast_log, multiply_add

LOG_LIKELIHOOD, GRADIENT, _INNOVATION, _MOTION_X, _MOTION_Y = range(5)
"""The rows of `work.rows` while links are weighed. GRADIENT is the log likelihood's derivative by the level."""

_MAP_VARIANCE_SHARE = 0.2
"""The share of a map's own variance that is added to an innovation's. The rest lasts, and so cancels."""


@kernel
def link_log_likelihood(
    cloud: F32, count: int, links: Links, floor: int, level_variance: float, nearer_db: float, work: Workspace
) -> float:
    """Put each particle's log likelihood in the row LOG_LIKELIHOOD, and update its level.

    Return the level's new variance.
    """
    rows, level, moving = work.rows, cloud[LEVEL], cloud[MOVING]
    log_likelihood, gradient, precision, detections = rows[LOG_LIKELIHOOD], rows[GRADIENT], 1 / level_variance, 0.0
    rows[: GRADIENT + 1, :count] = 0
    for motion, velocity in ((rows[_MOTION_X], cloud[VELOCITY_X]), (rows[_MOTION_Y], cloud[VELOCITY_Y])):
        for i in range(count):
            motion[i] = moving[i] * velocity[i]
    for k in range(len(links.source)):
        _innovations(cloud, count, links, k, floor, nearer_db, work)
        _add_link(cloud, count, links, k, floor, work)
        precision += (1 - links.carried[k]) ** 2 / links.variance[k]
        detections += links.novelty[k] * links.counted[k]
    if detections:
        add_detection_term(
            cloud[X], cloud[Y], level, detections, floor, log_likelihood, gradient, work.indexes[:count], work
        )
    variance = f32(1 / precision)
    for i in range(count):
        level[i] += gradient[i] * variance
        log_likelihood[i] += f32(0.5) * gradient[i] * gradient[i] * variance
    return 1 / precision


@kernel
def _innovations(cloud: F32, count: int, links: Links, k: int, floor: int, nearer_db: float, work: Workspace) -> None:
    """Compute one link's innovation under the path-loss model, from where each particle was when it was heard.

    The prior of `nearer_db` is added to the log likelihood in the same pass.
    """
    x, y, level, vx, vy = cloud[X], cloud[Y], cloud[LEVEL], work.rows[_MOTION_X], work.rows[_MOTION_Y]
    earlier_x, earlier_y, innovation, log_likelihood = (
        work.earlier[0],
        work.earlier[1],
        work.rows[_INNOVATION],
        work.rows[LOG_LIKELIHOOD],
    )
    source, age, carried = links.source[k], links.age_s[k], links.carried[k]
    level_db, slope, height2 = path_of(links, k, work.sources, work.radio, floor)
    source_x, source_y, new_share = work.sources.x[source], work.sources.y[source], f32(1) - carried
    excess = links.rssi[k] - carried * links.remembered[k] - new_share * level_db
    nearer = f32(0 if is_mapped(source, work.sources, floor) else nearer_db * new_share / links.variance[k])
    for i in range(count):
        dx, dy = multiply_add(age, vx[i], source_x - x[i]), multiply_add(age, vy[i], source_y - y[i])
        now = fast_log(multiply_add(dx, dx, multiply_add(dy, dy, height2)))
        dx, dy = source_x - earlier_x[i], source_y - earlier_y[i]
        loss = slope * multiply_add(-carried, fast_log(multiply_add(dx, dx, multiply_add(dy, dy, height2))), now)
        innovation[i] = multiply_add(-new_share, level[i], excess + loss)
        log_likelihood[i] = multiply_add(-nearer, loss, log_likelihood[i])


@kernel
def _add_link(cloud: F32, count: int, links: Links, k: int, floor: int, work: Workspace) -> None:
    """Subtract the source's tile from the link's innovation, and add the Gaussian log likelihood of the rest."""
    sources, source, rows, indexes = work.sources, links.source[k], work.rows, work.indexes[:count]
    log_likelihood, gradient, innovation, cells, tile = (
        rows[LOG_LIKELIHOOD],
        rows[GRADIENT],
        rows[_INNOVATION],
        sources.cells,
        sources.tile[source, floor],
    )
    new_share = f32(1) - links.carried[k]
    half, gradient_scale = f32(0.5) / links.variance[k], new_share / links.variance[k]
    if tile >= 0:
        place, shape, step_db = sources.tile_place[tile], sources.tile_shape[tile], sources.tile_step_db[source]
        cell_indexes(cloud[X], cloud[Y], rows[_MOTION_X], rows[_MOTION_Y], -links.age_s[k], place, shape, indexes)
        for i in range(count):
            innovation[i] -= new_share * step_db * f32(cells[np.uint32(indexes[i]), 0])
        if sources.surveyed[source]:
            # Where the map knows little the variance is wider, which brings in -ln σ. That is counted twice, since
            # surveyors walk where people do.
            widening = f32(_MAP_VARIANCE_SHARE * step_db**2 / links.variance[k])
            novelty = links.novelty[k]
            for i in range(count):
                work.spare[i] = f32(cells[np.uint32(indexes[i]), 1])
            for i in range(count):
                wider = multiply_add(widening * work.spare[i], work.spare[i], f32(1))
                scaled = innovation[i] / wider
                log_likelihood[i] -= half * innovation[i] * scaled + novelty * fast_log(wider)
                gradient[i] = multiply_add(gradient_scale, scaled, gradient[i])
            return
    for i in range(count):
        log_likelihood[i] = multiply_add(-half * innovation[i], innovation[i], log_likelihood[i])
        gradient[i] = multiply_add(gradient_scale, innovation[i], gradient[i])


@kernel
def add_detection_term(
    x: F32,
    y: F32,
    level: F32,
    detections: float,
    floor: int,
    log_likelihood: F32,
    gradient: F32,
    indexes: I32,
    work: Workspace,
) -> None:
    """Divide the likelihood by the detection map's expected number of receivers, once for each of `detections`.

    This corrects for the readings that were too weak to be reported. `localizers.detection_map` explains it.
    """
    detection_map, power, usual_db = (
        work.sources.detection_map,
        f32(detections * work.settings.detection_weight),
        f32(work.radio.level_db),
    )
    cell_indexes(x, y, x, y, 0.0, detection_map.place[floor], detection_map.shape[floor], indexes)
    cells = detection_map.cells
    for i in range(len(indexes)):
        growth = cells[np.uint32(indexes[i]), 1]
        log_likelihood[i] -= power * (cells[np.uint32(indexes[i]), 0] + growth * (level[i] - usual_db))
        gradient[i] -= power * growth
