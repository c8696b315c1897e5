"""The motion model for one second without steps: near-constant velocity, with random starts, stops and turns."""

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import f32, kernel
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.cloud import MOVING, VELOCITY_X, VELOCITY_Y
from localizers.particles.state.noise import Noise, draw, mix


@kernel
def start_and_stop(
    cloud: F32,
    count: int,
    still: float,
    activity: float,
    stepless: bool,
    noise: Noise,
    key: int,
    settings: TrackerSettings,
) -> None:
    """Switch particles at random between standing and moving.

    `still`, from 0 to 1, is how strongly the readings say that the device stands. The particles that move do so at the
    share `activity` of their speed.
    """
    starts = settings.stepless_start_rate if stepless else settings.start_rate
    stops = settings.stepless_stop_rate if stepless else settings.stop_rate
    start_rate = f32(starts + still * (settings.frozen_start_rate - starts))
    stop_rate = f32(stops + still * (settings.frozen_stop_rate - stops))
    moving, uniform_draw = cloud[MOVING], draw(noise.uniform, mix(key, 1), count)
    for i in range(count):
        moving[i] = f32(activity) * (
            f32(uniform_draw[i] > stop_rate) if moving[i] > f32(0) else f32(uniform_draw[i] < start_rate)
        )


@kernel
def change_velocities(cloud: F32, count: int, noise: Noise, key: int, settings: TrackerSettings) -> None:
    """Add one second's noise to the velocities. A few particles turn or take a new speed, and all that stand turn."""
    vx, vy, moving = cloud[VELOCITY_X], cloud[VELOCITY_Y], cloud[MOVING]
    uniform_draw, speed_draw = draw(noise.uniform, mix(key, 2), count), draw(noise.uniform, mix(key, 3), count)
    cosine, sine = draw(noise.cosine, mix(key, 4), count), draw(noise.sine, mix(key, 4), count)
    drift_x, drift_y = draw(noise.normal, mix(key, 5), count), draw(noise.normal, mix(key, 6), count)
    turn_rate, share = f32(settings.turn_rate), f32(settings.speed_noise)
    slowest, fastest = f32(settings.min_speed_m_s), f32(settings.max_speed_m_s)
    for i in range(count):
        speed = np.sqrt(vx[i] * vx[i] + vy[i] * vy[i]) + f32(1e-6)
        wanted = slowest + (fastest - slowest) * speed_draw[i] if uniform_draw[i] > f32(1) - turn_rate else speed
        wanted = min(max(wanted, slowest), fastest)
        turns = (uniform_draw[i] < turn_rate) | (moving[i] == f32(0))
        spread, stretch = share * (wanted + slowest) * moving[i], wanted / speed
        vx[i] = (wanted * cosine[i] if turns else stretch * vx[i]) + spread * drift_x[i]
        vy[i] = (wanted * sine[i] if turns else stretch * vy[i]) + spread * drift_y[i]


@kernel
def propose_moves(
    cloud: F32, count: int, noise: Noise, key: int, settings: TrackerSettings, move_x: F32, move_y: F32
) -> None:
    """Fill `move_x` and `move_y` with each particle's displacement in one second, before obstacles are applied."""
    jitter, moving = f32(settings.jitter_m * np.sqrt(settings.particles / count)), cloud[MOVING]
    for move, velocity, salt in ((move_x, cloud[VELOCITY_X], 7), (move_y, cloud[VELOCITY_Y], 8)):
        normal = draw(noise.normal, mix(key, salt), count)
        for i in range(count):
            move[i] = moving[i] * velocity[i] + jitter * normal[i]
