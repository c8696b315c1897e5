"""How well each particle explains the links: a Student-t about the radio model, with the device's level left free."""

import numpy as np

from aisleway.arrays import F32, I32
from localizers.kernel import f32, fast_log, kernel
from localizers.particles.cloud import LEVEL, MOVING, VELOCITY_X, VELOCITY_Y, X, Y
from localizers.particles.links import Links
from localizers.particles.motion import cell_indexes
from localizers.particles.settings import TrackerSettings
from localizers.radio_model import FLOOR_LOSS_DB, STOREY_M, Sources
from localizers.survey_model import TILE_STEP_DB

WEIGHING_ROWS = 7


@kernel
def weigh(
    cloud: F32,
    links: Links,
    sources: Sources,
    floor: int,
    level_variance: float,
    settings: TrackerSettings,
    rows: F32,
    indexes: I32,
) -> F32:
    """The log likelihood of the first `len(indexes)` particles, in one of `rows`. Also updates their levels."""
    count = len(indexes)
    x, y, level = cloud[X], cloud[Y], cloud[LEVEL]
    fit, pull, stiffness, residual, doubt, vx, vy = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6]
    for i in range(count):
        fit[i] = pull[i] = stiffness[i] = f32(0)
    moving = cloud[MOVING]
    for motion, velocity in ((vx, cloud[VELOCITY_X]), (vy, cloud[VELOCITY_Y])):
        for i in range(count):
            motion[i] = moving[i] * velocity[i]
    for k in range(len(links.source)):
        source, age = links.source[k], links.age_s[k]
        tile = sources.tile[source, floor]
        storeys = abs(floor - sources.floor[source])
        excess = f32(links.rssi[k] - links.level_db[k] + FLOOR_LOSS_DB * storeys)
        height2 = f32((sources.height_m[source] + STOREY_M * storeys) ** 2)
        slope = f32(sources.exponent[source] * 5 / np.log(10))
        source_x, source_y = sources.x[source], sources.y[source]
        for i in range(count):
            dx, dy = x[i] - age * vx[i] - source_x, y[i] - age * vy[i] - source_y
            residual[i] = excess - level[i] + slope * fast_log(dx * dx + dy * dy + height2)
        weight = f32(links.weight[k] * (settings.dof + 1))
        if tile < 0:
            scale2 = f32(settings.dof * settings.noise_db**2)
            for i in range(count):
                spread = scale2 + residual[i] * residual[i]
                fit[i] -= f32(0.5) * weight * fast_log(spread / scale2)
                pull[i] += weight / spread * residual[i]
                stiffness[i] += weight / spread
        else:
            cell_indexes(x, y, vx, vy, -age, sources.tile_place[tile], sources.tile_shape[tile], indexes)
            cells = sources.cells
            for i in range(count):
                residual[i] -= f32(TILE_STEP_DB) * f32(cells[np.uint32(indexes[i]), 0])
                doubt[i] = f32(TILE_STEP_DB) * f32(cells[np.uint32(indexes[i]), 1])
            dof, noise2, half = f32(settings.dof), f32(settings.survey_noise_db**2), f32(0.5 * links.weight[k])
            usual = f32(1 / settings.noise_db**2)
            for i in range(count):
                variance = noise2 + doubt[i] * doubt[i]
                spread = dof * variance + residual[i] * residual[i]
                fit[i] -= f32(0.5) * weight * fast_log(spread / (dof * variance)) + half * fast_log(variance * usual)
                pull[i] += weight / spread * residual[i]
                stiffness[i] += weight / spread
    precision, temper, bonus = f32(1 / level_variance), f32(settings.level_temper), f32(0.5 * settings.level_bonus)
    for i in range(count):
        level[i] += temper * pull[i] / (precision + temper * stiffness[i])
        fit[i] += bonus * pull[i] * pull[i] / (precision + stiffness[i])
    return fit[:count]
