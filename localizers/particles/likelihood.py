"""How well each particle explains the links: a Student-t about the radio model, with the device's level left free.

Each particle carries the mean of a Kalman filter on the level, and all share its variance. While it sums the log
likelihood, the kernel also sums its first two derivatives by the level (`pull` and `stiffness`); one Newton step with
them gives the new level, and the likelihood at the best level.
"""

import numpy as np

from aisleway.arrays import F32, I32
from localizers.grids import cell_indexes
from localizers.kernel import f32, kernel
from localizers.particles.cloud import LEVEL, MOVING, VELOCITY_X, VELOCITY_Y, X, Y
from localizers.particles.links import Links
from localizers.particles.settings import TrackerSettings
from localizers.radio_model import FLOOR_LOSS_DB, STOREY_M, Sources
from localizers.vector_math import fast_log, multiply_add

FIT, PULL, STIFFNESS, _RESIDUAL, _DOUBT, _MOTION_X, _MOTION_Y = range(7)
WEIGHING_ROWS = 7

_SKEWED_FROM_DB, _SKEWED_TO_DB = -15.0, 10.0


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
) -> None:
    """Put the log likelihood of the first `len(indexes)` particles in `rows[FIT]`, and update their levels."""
    count = len(indexes)
    fit, pull, stiffness, level, moving = rows[FIT], rows[PULL], rows[STIFFNESS], cloud[LEVEL], cloud[MOVING]
    rows[: STIFFNESS + 1, :count] = 0
    for motion, velocity in ((rows[_MOTION_X], cloud[VELOCITY_X]), (rows[_MOTION_Y], cloud[VELOCITY_Y])):
        for i in range(count):
            motion[i] = moving[i] * velocity[i]
    for k in range(len(links.source)):
        _residuals(cloud, links, k, sources, floor, settings, rows, indexes)
        if sources.surveyed[links.source[k]] and sources.tile[links.source[k], floor] >= 0:
            _add_about_map(links.weight[k], settings, rows, count)
        else:
            _add_about_path_loss(links.weight[k], settings, rows, count)
    _add_audience(cloud, links, sources, floor, settings, rows, indexes)
    precision, share = f32(1 / level_variance), f32(settings.level_weight)
    for i in range(count):
        level[i] += share * pull[i] / (precision + share * stiffness[i])
        fit[i] += f32(0.5) * pull[i] * pull[i] / (precision + stiffness[i])


@kernel
def _residuals(
    cloud: F32, links: Links, k: int, sources: Sources, floor: int, settings: TrackerSettings, rows: F32, indexes: I32
) -> None:
    """RSSI - (level - 10 × exponent × log10(distance) + tile), where each particle was when the link was heard."""
    x, y, level, vx, vy = cloud[X], cloud[Y], cloud[LEVEL], rows[_MOTION_X], rows[_MOTION_Y]
    fit, residual, doubt = rows[FIT], rows[_RESIDUAL], rows[_DOUBT]
    source, age = links.source[k], links.age_s[k]
    storeys = abs(floor - sources.floor[source])
    excess = f32(links.rssi[k] - links.level_db[k] + FLOOR_LOSS_DB * storeys)
    height2 = f32((sources.height_m[source] + STOREY_M * storeys) ** 2)
    slope, source_x, source_y = f32(sources.exponent[source] * 5 / np.log(10)), sources.x[source], sources.y[source]
    nearer_db = 0.0 if sources.surveyed[source] or links.counted[k] else settings.nearer_db
    nearer = f32(nearer_db * links.weight[k] / settings.noise_db**2)
    for i in range(len(indexes)):
        dx, dy = multiply_add(age, vx[i], source_x - x[i]), multiply_add(age, vy[i], source_y - y[i])
        loss = slope * fast_log(multiply_add(dx, dx, multiply_add(dy, dy, height2)))
        residual[i] = excess - level[i] + loss
        fit[i] -= nearer * loss
    tile, cells, step_db = sources.tile[source, floor], sources.cells, sources.tile_step_db[source]
    if tile >= 0:
        cell_indexes(x, y, vx, vy, -age, sources.tile_place[tile], sources.tile_shape[tile], indexes)
        for i in range(len(indexes)):
            residual[i] -= step_db * f32(cells[np.uint32(indexes[i]), 0])
            doubt[i] = step_db * f32(cells[np.uint32(indexes[i]), 1])


@kernel
def _add_audience(
    cloud: F32, links: Links, sources: Sources, floor: int, settings: TrackerSettings, rows: F32, indexes: I32
) -> None:
    heard = f32(0)
    for k in range(len(links.source)):
        heard += links.weight[k] * f32(links.counted[k] > 0) * f32(settings.audience_weight)
    if heard:
        x, y, level, fit, pull, audience = cloud[X], cloud[Y], cloud[LEVEL], rows[FIT], rows[PULL], sources.audience
        cell_indexes(x, y, x, y, 0.0, audience.place[floor], audience.shape[floor], indexes)
        cells = audience.cells
        for i in range(len(indexes)):
            growth = cells[np.uint32(indexes[i]), 1]
            fit[i] -= heard * (cells[np.uint32(indexes[i]), 0] + growth * level[i])
            pull[i] -= heard * growth


@kernel
def _add_about_path_loss(weight: float, settings: TrackerSettings, rows: F32, count: int) -> None:
    """ln p = -(ν + 1) / 2 × ln(1 + r² / νσ²)."""
    fit, pull, stiffness, residual = rows[FIT], rows[PULL], rows[STIFFNESS], rows[_RESIDUAL]
    power = f32(weight * (settings.degrees_of_freedom + 1))
    narrowness = f32(1 / (settings.degrees_of_freedom * settings.noise_db**2))
    for i in range(count):
        spread = multiply_add(residual[i] * narrowness, residual[i], f32(1))
        firmness = power * narrowness / spread
        fit[i] = multiply_add(f32(-0.5) * power, fast_log(spread), fit[i])
        pull[i] = multiply_add(firmness, residual[i], pull[i])
        stiffness[i] += firmness


@kernel
def _add_about_map(weight: float, settings: TrackerSettings, rows: F32, count: int) -> None:
    """The same for a skewed residual and a σ that is wider where the map knows little, which brings in -ln σ."""
    fit, pull, stiffness, residual, doubt = rows[FIT], rows[PULL], rows[STIFFNESS], rows[_RESIDUAL], rows[_DOUBT]
    freedom, fading2, skew = (
        f32(settings.degrees_of_freedom),
        f32(settings.fading_db**2),
        f32(settings.fading_skew_per_db),
    )
    power, half = f32(weight * (freedom + 1)), f32(weight / 2)
    per_freedom, per_usual2 = f32(1) / freedom, f32(1 / settings.noise_db**2)
    for i in range(count):
        variance = fading2 + doubt[i] * doubt[i]
        bend = skew * min(max(residual[i], f32(_SKEWED_FROM_DB)), f32(_SKEWED_TO_DB))
        bent = residual[i] * (f32(1) + bend)
        spread = multiply_add(bent * per_freedom, bent, variance)
        firmness = power * per_freedom / spread
        fit[i] += half * freedom * fast_log(variance * per_usual2) - f32(0.5) * power * fast_log(spread * per_usual2)
        pull[i] += firmness * bent * (f32(1) + f32(2) * bend)
        stiffness[i] += firmness
