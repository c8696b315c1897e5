"""How particles move when the device's steps are known, and what the ground that they cross says."""

import numpy as np

from aisleway.arrays import F32
from localizers.grids import cell_indexes
from localizers.kernel import ZERO, f32, kernel
from localizers.mapping.fingerprints import BODY_SHIFT_M
from localizers.mapping.stored import AWAY, AWAY_STEP_M, DOUBT, FIELD_STEP_UT
from localizers.particles.motion.obstacles import move_within_plan
from localizers.particles.motion.velocity_model import change_velocities
from localizers.particles.state.cloud import ALONG, ASIDE, LOG_WEIGHT, MOVING, VELOCITY_X, VELOCITY_Y, X, Y
from localizers.particles.state.device import Device
from localizers.particles.state.noise import draw, mix
from localizers.particles.state.workspace import Workspace
from localizers.reckoning.gait import FIELD_UP, HEADING, LENGTH, POINTED, STEP_S, UNKNOWN
from localizers.vector_math import fast_log

_STEPS_AT_ONCE = 2
"""More would be too long a move for the test against walls."""
_FIELD_FREEDOM = 5.0
_UNWALKED_M = 2.0
_SHORTEST_M = 0.3


@kernel
def start_striding(device: Device, strides: F32, first: int, looseness: float, key: int, work: Workspace) -> None:
    """Give the particles from `first` on their own step scale and heading bias. A few get any bias at all."""
    count, settings = device.count - first, work.settings
    scale, bias = draw(work.noise.normal, mix(key, 50), count), draw(work.noise.normal, mix(key, 51), count)
    luck = draw(work.noise.uniform, mix(key, 58), count)
    for j in range(count):
        length = 1 + np.sqrt(looseness) * settings.scale_spread * scale[j]
        astray = luck[j] < settings.astray_share * looseness**2
        angle = (np.pi if astray else looseness * settings.bias_spread) * bias[j]
        strides[ALONG, first + j], strides[ASIDE, first + j] = length * np.cos(angle), length * np.sin(angle)
    device.walks = 1


@kernel
def take_steps(device: Device, cloud: F32, strides: F32, steps: F32, key: int, work: Workspace) -> None:
    for first in range(0, len(steps), _STEPS_AT_ONCE):
        _stride(device, cloud, strides, steps[first : first + _STEPS_AT_ONCE], mix(key, 1000 + first), work)


@kernel
def _stride(device: Device, cloud: F32, strides: F32, steps: F32, key: int, work: Workspace) -> None:
    count, noise, settings, move_x, move_y = device.count, work.noise, work.settings, work.rows[0], work.rows[1]
    east = north = metres = 0.0
    for step in steps:
        angle = np.radians(step[HEADING]) - work.bearings[device.floor]
        east, north = east + step[LENGTH] * np.sin(angle), north + step[LENGTH] * np.cos(angle)
        metres += step[LENGTH]
    device.walked_m += metres
    looseness = 1.0 if steps[-1, POINTED] > 0 else settings.gait_looseness
    lead_m = _lead_m(device, steps)
    if not device.walks:
        start_striding(device, strides, ZERO, looseness, key, work)
    _drift(strides, count, len(steps), looseness, key, work)
    along, aside, vx, vy = strides[ALONG], strides[ASIDE], cloud[VELOCITY_X], cloud[VELOCITY_Y]
    seconds = f32(STEP_S * len(steps))
    cloud[MOVING, :count] = 1
    if min(steps[0, HEADING], steps[-1, HEADING]) == UNKNOWN:
        change_velocities(cloud, count, noise, key, settings)
        for i in range(count):
            share = f32(metres) * np.sqrt((along[i] ** 2 + aside[i] ** 2) / (vx[i] ** 2 + vy[i] ** 2 + f32(1e-9)))
            vx[i], vy[i] = share * vx[i] / seconds, share * vy[i] / seconds
        headed = False
    else:
        x, y = f32(east / seconds), f32(north / seconds)
        for i in range(count):
            vx[i], vy[i] = along[i] * x - aside[i] * y, along[i] * y + aside[i] * x
        headed = True
    jitter = f32(settings.step_jitter_m * np.sqrt(len(steps)))
    seconds *= f32(1 - lead_m / max(metres, _SHORTEST_M))
    for move, velocity, purpose in ((move_x, vx, 52), (move_y, vy, 53)):
        normal = draw(noise.normal, mix(key, purpose), count)
        for i in range(count):
            move[i] = seconds * velocity[i] + jitter * normal[i]
    indexes, blocked = work.indexes[:count], work.blocked[:count]
    move_within_plan(cloud, move_x, move_y, work.space, device.floor, noise, key, headed, settings, indexes, blocked)
    if work.grounds.shape[device.floor, 1]:
        _weigh_ground(device, cloud, steps, work)


@kernel
def _lead_m(device: Device, steps: F32) -> float:
    """Return how far the cloud is ahead of the phone. Scans alone put it where the phone hears as if it were, and only
    the first step says which way that is."""
    is_placed_by_scans = device.map_variance > 0 and not device.readings and not device.walks
    is_held_ahead = steps[-1, POINTED] > 0 and min(steps[0, HEADING], steps[-1, HEADING]) != UNKNOWN
    return BODY_SHIFT_M if is_placed_by_scans and is_held_ahead else 0.0


@kernel
def _drift(strides: F32, count: int, steps: int, looseness: float, key: int, work: Workspace) -> None:
    """Scale and bias wander, and are drawn back so that they keep their spreads."""
    settings, noise, along, aside = work.settings, work.noise, strides[ALONG], strides[ASIDE]
    stretch, twist = draw(noise.normal, mix(key, 54), count), draw(noise.normal, mix(key, 55), count)
    cosine, sine = draw(noise.cosine, mix(key, 56), count), draw(noise.sine, mix(key, 56), count)
    luck, swerves = draw(noise.uniform, mix(key, 57), count), f32(steps * settings.swerve_rate * (looseness > 1))
    scale_drift = f32(settings.scale_drift * np.sqrt(steps))
    bias_drift = f32(settings.bias_drift * np.sqrt(steps * looseness))
    scale_return = f32(0.5 * (scale_drift / settings.scale_spread) ** 2 / looseness)
    bias_return = f32(0.5 * (bias_drift / (looseness * settings.bias_spread)) ** 2)
    for i in range(count):
        scale = np.sqrt(along[i] * along[i] + aside[i] * aside[i])
        # The pull fades with the bias, so a phone that is carried sideways or backward can be followed.
        pull = bias_return * aside[i] / (f32(1) + f32(4) * ((along[i] - scale) ** 2 + aside[i] * aside[i]))
        turn = bias_drift * twist[i] - pull
        x = cosine[i] if luck[i] < swerves else along[i] - turn * aside[i]
        y = sine[i] if luck[i] < swerves else aside[i] + turn * along[i]
        share = (scale + scale_drift * stretch[i] + scale_return * (f32(1) - scale)) / np.sqrt(x * x + y * y)
        along[i], aside[i] = share * x, share * y


@kernel
def _weigh_ground(device: Device, cloud: F32, steps: F32, work: Workspace) -> None:
    """Halfway along the move that is in the first two of `work.rows`."""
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
        variance[i] = noise2 + (f32(FIELD_STEP_UT) * f32(cells[np.uint32(indexes[i]), DOUBT])) ** 2
    for part in range(2):
        measured = f32((steps[0, FIELD_UP + part] + steps[-1, FIELD_UP + part]) / 2 - grounds.usual_ut[floor, part])
        for i in range(count):
            residual[i] = measured - f32(FIELD_STEP_UT) * f32(cells[np.uint32(indexes[i]), part])
        for i in range(count):
            spread = f32(1) + residual[i] * residual[i] / (f32(_FIELD_FREEDOM) * variance[i])
            log_weight[i] -= weight * f32(0.5) * (f32(_FIELD_FREEDOM + 1) * fast_log(spread) + fast_log(variance[i]))
