"""How particles move in one second when nothing is known of the device's steps, and how the plan checks them."""

import numpy as np

from aisleway.arrays import F32, I32
from localizers.free_space import FreeSpace
from localizers.kernel import f32, kernel
from localizers.particles.cloud import LOG_WEIGHT, MOVING, VELOCITY_X, VELOCITY_Y, X, Y
from localizers.particles.noise import Noise, draw, mix
from localizers.particles.settings import TrackerSettings

_TESTS_PER_MOVE = 4


@kernel
def change_velocities(cloud: F32, count: int, noise: Noise, key: int, settings: TrackerSettings) -> None:
    """Each particle may start, stop, turn or change its pace; the rest drift by a share of their speed."""
    vx, vy, moving = cloud[VELOCITY_X], cloud[VELOCITY_Y], cloud[MOVING]
    switch, change = draw(noise.uniform, mix(key, 1), count), draw(noise.uniform, mix(key, 2), count)
    pace = draw(noise.uniform, mix(key, 3), count)
    cosine, sine = draw(noise.cosine, mix(key, 4), count), draw(noise.sine, mix(key, 4), count)
    drift_x, drift_y = draw(noise.normal, mix(key, 5), count), draw(noise.normal, mix(key, 6), count)
    start_rate, stop_rate = f32(settings.start_rate), f32(settings.stop_rate)
    for i in range(count):
        moving[i] = f32(switch[i] > stop_rate) if moving[i] > f32(0) else f32(switch[i] < start_rate)
    turn_rate, pace_rate = f32(settings.turn_rate), f32(settings.pace_rate)
    slowest, fastest = f32(settings.min_speed), f32(settings.max_speed)
    share, least = f32(settings.speed_noise), f32(settings.speed_floor)
    for i in range(count):
        speed = np.sqrt(vx[i] * vx[i] + vy[i] * vy[i]) + f32(1e-6)
        wanted = slowest + (fastest - slowest) * pace[i] if change[i] > f32(1) - pace_rate else speed
        wanted = min(max(wanted, slowest), fastest)
        turns = (change[i] < turn_rate) | (moving[i] == f32(0))
        spread, stretch = (least + share * wanted) * moving[i], wanted / speed
        vx[i] = (wanted * cosine[i] if turns else stretch * vx[i]) + spread * drift_x[i]
        vy[i] = (wanted * sine[i] if turns else stretch * vy[i]) + spread * drift_y[i]


@kernel
def propose_moves(
    cloud: F32, count: int, noise: Noise, key: int, settings: TrackerSettings, move_x: F32, move_y: F32
) -> None:
    jitter = f32(settings.jitter_m)
    for move, velocity, salt in ((move_x, cloud[VELOCITY_X], 7), (move_y, cloud[VELOCITY_Y], 8)):
        moving, normal = cloud[MOVING], draw(noise.normal, mix(key, salt), count)
        for i in range(count):
            move[i] = moving[i] * velocity[i] + jitter * normal[i]


@kernel
def cell_indexes(x: F32, y: F32, move_x: F32, move_y: F32, share: float, place: F32, shape: I32, indexes: I32) -> None:
    """The grid cell that lies `share` of the way along each move. Points beyond the grid get its edge."""
    left, bottom, per_metre, along = place[0], place[1], place[2], f32(share)
    first, columns = shape[0], shape[1]
    last_column, last_row = f32(shape[1] - 1), f32(shape[2] - 1)
    for i in range(len(indexes)):
        column = min(max((x[i] + along * move_x[i] - left) * per_metre, f32(0)), last_column)
        row = min(max((y[i] + along * move_y[i] - bottom) * per_metre, f32(0)), last_row)
        indexes[i] = first + np.int32(row) * columns + np.int32(column)


@kernel
def move_within_plan(
    cloud: F32,
    move_x: F32,
    move_y: F32,
    space: FreeSpace,
    floor: int,
    noise: Noise,
    key: int,
    settings: TrackerSettings,
    indexes: I32,
    blocked: I32,
) -> None:
    """Make each move unless it meets an obstacle. Plans are never exact, so a few get through, and one that is inside
    an obstacle moves freely at a cost in weight."""
    count, x, y, cells = len(indexes), cloud[X], cloud[Y], space.cells
    blocked[:] = 0
    for test in range(_TESTS_PER_MOVE + 1):
        cell_indexes(x, y, move_x, move_y, test / _TESTS_PER_MOVE, space.place[floor], space.shape[floor], indexes)
        for i in range(count):
            blocked[i] = 2 * blocked[i] + cells[np.uint32(indexes[i])]
    luck = draw(noise.uniform, mix(key, 9), count)
    leak, collision, inside = f32(settings.leak), f32(settings.collision), f32(settings.inside)
    log_weight = cloud[LOG_WEIGHT]
    for i in range(count):
        starts_inside = blocked[i] >= 1 << _TESTS_PER_MOVE
        hits = (blocked[i] > 0) & (not starts_inside)
        refused = hits & (luck[i] > leak)
        log_weight[i] -= inside if starts_inside else collision * f32(hits)
        blocked[i] = refused
    for place, move in ((x, move_x), (y, move_y)):
        for i in range(count):
            place[i] += move[i] * f32(1 - blocked[i])
    vx, vy = cloud[VELOCITY_X], cloud[VELOCITY_Y]
    cosine, sine = draw(noise.cosine, mix(key, 10), count), draw(noise.sine, mix(key, 10), count)
    for i in range(count):
        turned_x, turned_y = vx[i] * cosine[i] - vy[i] * sine[i], vx[i] * sine[i] + vy[i] * cosine[i]
        vx[i], vy[i] = (turned_x if blocked[i] else vx[i]), (turned_y if blocked[i] else vy[i])
