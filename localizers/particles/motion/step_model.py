"""The motion model for a device with detected steps (pedestrian dead reckoning).

Each move is also weighed by the survey's ground grid: the distance from surveyed paths, and the magnetic field.
"""

import numpy as np

from aisleway.arrays import F32
from localizers.grids import cell_indexes
from localizers.kernel import ZERO, f32, kernel
from localizers.mapping.fingerprints import BODY_SHIFT_M
from localizers.mapping.stored import AWAY, AWAY_STEP_M, FIELD_SPREAD, FIELD_STEP_UT
from localizers.particles.motion.obstacles import move_within_plan
from localizers.particles.motion.velocity_model import change_velocities
from localizers.particles.state.cloud import ALONG, ASIDE, LOG_WEIGHT, MOVING, VELOCITY_X, VELOCITY_Y, X, Y
from localizers.particles.state.device import Device
from localizers.particles.state.noise import draw, mix
from localizers.particles.state.workspace import Workspace
from localizers.reckoning.gait import FIELD_UP, HEADING, LENGTH, POINTED, STEP_S, UNKNOWN
from localizers.vector_math import fast_log

_STEPS_AT_ONCE = 2
"""The most steps that are applied as one move. A longer move could pass through a wall between its tests."""
_FIELD_DEGREES_OF_FREEDOM = 5.0
"""The degrees of freedom of the Student-t for the magnetic field's error."""
_UNWALKED_M = 2.0
"""The distance from the survey at which half of `unwalked_cost` applies."""
_SHORTEST_M = 0.3


@kernel
def initialize_strides(device: Device, strides: F32, first: int, looseness: float, key: int, work: Workspace) -> None:
    """Draw a step scale and a heading bias for each particle from `first` on. A few get a bias in any direction."""
    count, settings = device.count - first, work.settings
    scale, bias = draw(work.noise.normal, mix(key, 50), count), draw(work.noise.normal, mix(key, 51), count)
    uniform_draw = draw(work.noise.uniform, mix(key, 58), count)
    for j in range(count):
        length = 1 + np.sqrt(looseness) * settings.scale_spread * scale[j]
        astray = uniform_draw[j] < settings.astray_share * looseness**2
        angle = (np.pi if astray else looseness * settings.bias_spread) * bias[j]
        strides[ALONG, first + j], strides[ASIDE, first + j] = length * np.cos(angle), length * np.sin(angle)
    device.has_steps = 1


@kernel
def propagate_by_steps(device: Device, cloud: F32, strides: F32, steps: F32, key: int, work: Workspace) -> None:
    """Move the particles by the device's steps, a few steps at a time."""
    for first in range(0, len(steps), _STEPS_AT_ONCE):
        _apply_steps(device, cloud, strides, steps[first : first + _STEPS_AT_ONCE], mix(key, 1000 + first), work)


@kernel
def _apply_steps(device: Device, cloud: F32, strides: F32, steps: F32, key: int, work: Workspace) -> None:
    """Move the particles by a few steps as one move, and weigh them by the ground that they cross."""
    count, noise, settings, move_x, move_y = device.count, work.noise, work.settings, work.rows[0], work.rows[1]
    east = north = metres = 0.0
    for step in steps:
        angle = np.radians(step[HEADING]) - work.bearings[device.floor]
        east, north = east + step[LENGTH] * np.sin(angle), north + step[LENGTH] * np.cos(angle)
        metres += step[LENGTH]
    device.walked_m += metres
    looseness = 1.0 if steps[-1, POINTED] > 0 else settings.gait_looseness
    lead_m = _lead_m(device, steps)
    if not device.has_steps:
        initialize_strides(device, strides, ZERO, looseness, key, work)
    _drift_strides(strides, count, len(steps), looseness, key, work)
    along, aside, vx, vy = strides[ALONG], strides[ASIDE], cloud[VELOCITY_X], cloud[VELOCITY_Y]
    seconds = f32(STEP_S * len(steps))
    cloud[MOVING, :count] = 1
    if min(steps[0, HEADING], steps[-1, HEADING]) == UNKNOWN:
        change_velocities(cloud, count, noise, key, settings)
        for i in range(count):
            share = f32(metres) * np.sqrt((along[i] ** 2 + aside[i] ** 2) / (vx[i] ** 2 + vy[i] ** 2 + f32(1e-9)))
            vx[i], vy[i] = share * vx[i] / seconds, share * vy[i] / seconds
        has_heading = False
    else:
        x, y = f32(east / seconds), f32(north / seconds)
        for i in range(count):
            vx[i], vy[i] = along[i] * x - aside[i] * y, along[i] * y + aside[i] * x
        has_heading = True
    jitter = f32(settings.step_jitter_m * np.sqrt(len(steps)))
    seconds *= f32(1 - lead_m / max(metres, _SHORTEST_M))
    for move, velocity, salt in ((move_x, vx, 52), (move_y, vy, 53)):
        normal = draw(noise.normal, mix(key, salt), count)
        for i in range(count):
            move[i] = seconds * velocity[i] + jitter * normal[i]
    indexes, blocked = work.indexes[:count], work.blocked[:count]
    move_within_plan(
        cloud, move_x, move_y, work.space, device.floor, noise, key, has_heading, settings, indexes, blocked
    )
    if work.grounds.shape[device.floor, 1]:
        _weigh_ground(device, cloud, steps, work)


@kernel
def _lead_m(device: Device, steps: F32) -> float:
    """Return how far the cloud is ahead of the phone, in metres.

    Scans alone place a cloud ahead of the phone by `BODY_SHIFT_M`, and only the first step says which way that is.
    """
    is_placed_by_scans = device.map_variance > 0 and not device.remembered_readings and not device.has_steps
    is_held_ahead = steps[-1, POINTED] > 0 and min(steps[0, HEADING], steps[-1, HEADING]) != UNKNOWN
    return BODY_SHIFT_M if is_placed_by_scans and is_held_ahead else 0.0


@kernel
def _drift_strides(strides: F32, count: int, steps: int, looseness: float, key: int, work: Workspace) -> None:
    """Let each particle's step scale and heading bias take a random walk that reverts to the mean."""
    settings, noise, along, aside = work.settings, work.noise, strides[ALONG], strides[ASIDE]
    scale_noise, turn_noise = draw(noise.normal, mix(key, 54), count), draw(noise.normal, mix(key, 55), count)
    cosine, sine = draw(noise.cosine, mix(key, 56), count), draw(noise.sine, mix(key, 56), count)
    uniform_draw, swerves = (
        draw(noise.uniform, mix(key, 57), count),
        f32(steps * settings.swerve_rate * (looseness > 1)),
    )
    scale_drift = f32(settings.scale_drift * np.sqrt(steps))
    bias_drift = f32(settings.bias_drift * np.sqrt(steps * looseness))
    scale_return = f32(0.5 * (scale_drift / settings.scale_spread) ** 2 / looseness)
    bias_return = f32(0.5 * (bias_drift / (looseness * settings.bias_spread)) ** 2)
    for i in range(count):
        scale = np.sqrt(along[i] * along[i] + aside[i] * aside[i])
        # The restoring turn fades at a large bias, so a phone that is carried sideways or backward can be followed.
        restoring_turn = bias_return * aside[i] / (f32(1) + f32(4) * ((along[i] - scale) ** 2 + aside[i] * aside[i]))
        turn = bias_drift * turn_noise[i] - restoring_turn
        x = cosine[i] if uniform_draw[i] < swerves else along[i] - turn * aside[i]
        y = sine[i] if uniform_draw[i] < swerves else aside[i] + turn * along[i]
        share = (scale + scale_drift * scale_noise[i] + scale_return * (f32(1) - scale)) / np.sqrt(x * x + y * y)
        along[i], aside[i] = share * x, share * y


@kernel
def _weigh_ground(device: Device, cloud: F32, steps: F32, work: Workspace) -> None:
    """Weigh the particles by their distance from the survey and by the magnetic field.

    Both are looked up halfway along the move that was just made, which is in the first two of `work.rows`.
    """
    count, settings, grounds, floor = device.count, work.settings, work.grounds, device.floor
    indexes, cells, log_weight = work.indexes[:count], grounds.cells, cloud[LOG_WEIGHT]
    cell_indexes(
        cloud[X], cloud[Y], work.rows[0], work.rows[1], -0.5, grounds.place[floor], grounds.shape[floor], indexes
    )
    cost = f32(settings.unwalked_cost * len(steps))
    for i in range(count):
        away2 = (f32(AWAY_STEP_M / _UNWALKED_M) * f32(cells[np.uint32(indexes[i]), AWAY])) ** 2
        log_weight[i] -= cost * away2 / (f32(1) + away2)
    if not grounds.magnetic[floor] or min(steps[0, FIELD_UP], steps[-1, FIELD_UP]) == UNKNOWN:
        return
    weight, noise2 = f32(settings.field_weight * len(steps)), f32(settings.field_noise_ut**2)
    variance, residual = work.rows[2], work.rows[3]
    for i in range(count):
        variance[i] = noise2 + (f32(FIELD_STEP_UT) * f32(cells[np.uint32(indexes[i]), FIELD_SPREAD])) ** 2
    for part in range(2):
        measured = f32((steps[0, FIELD_UP + part] + steps[-1, FIELD_UP + part]) / 2 - grounds.usual_ut[floor, part])
        for i in range(count):
            residual[i] = measured - f32(FIELD_STEP_UT) * f32(cells[np.uint32(indexes[i]), part])
        for i in range(count):
            spread = f32(1) + residual[i] * residual[i] / (f32(_FIELD_DEGREES_OF_FREEDOM) * variance[i])
            log_weight[i] -= (
                weight * f32(0.5) * (f32(_FIELD_DEGREES_OF_FREEDOM + 1) * fast_log(spread) + fast_log(variance[i]))
            )
