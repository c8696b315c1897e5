"""The floor plan's constraints on particles. Plans are never exact, so they hinder but never trap or kill one."""

import numpy as np

from aisleway.arrays import F32, I32
from localizers.free_space import FREE, FreeSpace
from localizers.grids import cell_index, cell_indexes
from localizers.kernel import f32, kernel
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.cloud import LOG_WEIGHT, MOVING, VELOCITY_X, VELOCITY_Y, X, Y
from localizers.particles.state.noise import Noise, draw, mix

_TESTS_PER_MOVE = 4
"""The number of points along a move, after its start, that are tested for obstacles."""


@kernel
def is_free(space: FreeSpace, floor: int, x: float, y: float) -> bool:
    """Return whether a place is in the floor's free space."""
    return bool(space.cells[cell_index(x, y, space.place[floor], space.shape[floor])] == FREE)


@kernel
def move_within_plan(
    cloud: F32,
    move_x: F32,
    move_y: F32,
    space: FreeSpace,
    floor: int,
    noise: Noise,
    key: int,
    stepping: bool,
    settings: TrackerSettings,
    indexes: I32,
    blocked: I32,
) -> None:
    """Apply each particle's move unless it meets an obstacle, and lower the weights of those that meet one.

    A particle whose move is refused stays where it is. It also turns at random, unless `stepping` says that steps give
    its heading. `indexes` and `blocked` are scratch space, with one entry for each particle.
    """
    count, x, y, cells = len(indexes), cloud[X], cloud[Y], space.cells
    blocked[:] = 0
    for test in range(_TESTS_PER_MOVE + 1):  # One bit for each test; the highest is for where the move starts.
        cell_indexes(x, y, move_x, move_y, test / _TESTS_PER_MOVE, space.place[floor], space.shape[floor], indexes)
        for i in range(count):
            blocked[i] = 2 * blocked[i] + cells[np.uint32(indexes[i])]
    leak, inside_cost = f32(settings.step_leak if stepping else settings.leak), f32(settings.collision_cost)
    collision_cost = f32(settings.step_collision_cost if stepping else settings.collision_cost)
    log_weight, uniform_draw = cloud[LOG_WEIGHT], draw(noise.uniform, mix(key, 9), count)
    moving = cloud[MOVING]
    for i in range(count):
        starts_inside = blocked[i] >= 1 << _TESTS_PER_MOVE
        collides = (blocked[i] > 0) & (not starts_inside)
        log_weight[i] -= inside_cost if starts_inside else collision_cost * moving[i] * f32(collides)
        blocked[i] = collides & (uniform_draw[i] > leak)
    for place, move in ((x, move_x), (y, move_y)):
        for i in range(count):
            place[i] += move[i] * f32(1 - blocked[i])
    if stepping:
        return
    vx, vy = cloud[VELOCITY_X], cloud[VELOCITY_Y]
    cosine, sine = draw(noise.cosine, mix(key, 10), count), draw(noise.sine, mix(key, 10), count)
    for i in range(count):
        turned_x, turned_y = vx[i] * cosine[i] - vy[i] * sine[i], vx[i] * sine[i] + vy[i] * cosine[i]
        vx[i], vy[i] = (turned_x if blocked[i] else vx[i]), (turned_y if blocked[i] else vy[i])


@kernel
def snap_to_free_space(
    cloud: F32, weight: F32, x: float, y: float, space: FreeSpace, floor: int, indexes: I32
) -> tuple[float, float]:
    """Return (x, y) if it is in free space, and otherwise the position of the nearest particle that is.

    The mean of a cloud in two aisles lies in the shelf between them. But if most of the weight is inside obstacles, the
    plan is taken to be wrong, and (x, y) is returned as it is.
    """
    if is_free(space, floor, x, y):
        return x, y
    xs, ys, cells = cloud[X], cloud[Y], space.cells
    cell_indexes(xs, ys, xs, ys, 0.0, space.place[floor], space.shape[floor], indexes)
    inside, nearest, least = f32(0), 0, f32(1e30)
    for i in range(len(weight)):
        blocked = f32(cells[np.uint32(indexes[i])])
        inside += blocked * weight[i]
        distance2 = (xs[i] - f32(x)) ** 2 + (ys[i] - f32(y)) ** 2 + blocked * f32(1e30)
        if distance2 < least:
            nearest, least = i, distance2
    return (x, y) if inside > 0.5 else (float(xs[nearest]), float(ys[nearest]))
