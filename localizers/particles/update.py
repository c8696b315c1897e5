"""One tick of the filter for many devices: propagate, reweight, estimate, resample."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, I32
from localizers.interface import Estimates, Heard, Observations
from localizers.kernel import ZERO, entry_kernel, kernel
from localizers.mapping.stored import RADIOS, WIFI
from localizers.particles.accuracy import accuracy, learn_lasting_error
from localizers.particles.cloud import (
    LEVEL,
    LOG_WEIGHT,
    MOVING,
    X,
    Y,
    centre_and_variance,
    inherit,
    normalize,
    resample,
)
from localizers.particles.device import Device, Memory
from localizers.particles.likelihood import FIT, STIFFNESS, weigh
from localizers.particles.link_history import weigh_by_history
from localizers.particles.links import Links, merge_links
from localizers.particles.motion import change_velocities, propose_moves, start_and_stop
from localizers.particles.noise import draw, mix
from localizers.particles.obstacles import move_within_plan, onto_free_space
from localizers.particles.on_map import best_floor, scatter_on_map, weigh_on_map
from localizers.particles.partners import meet
from localizers.particles.recovery import first_floor, look_afresh, lost_to
from localizers.particles.scans import NO_FIT, Scan, fit_floor, gather_scan
from localizers.particles.seeding import guess_level
from localizers.particles.stepping import start_striding, take_steps
from localizers.particles.stillness import count_repeats, steady, stillness
from localizers.particles.workspace import Workspace
from localizers.reckoning.gait import T
from localizers.references import by_reference
from localizers.vector_math import dot

_MAX_UNSEEN_S = 30
_ANCHORED_WEIGHT = 1e3
"""More than any scan has."""
_YOUNG_S = 10
_PAUSE_S = 2
"""For this long after a step, no step means that the device stands."""


class Trace(NamedTuple):
    """For hindsight: one row for each device of a tick, or no rows at all."""

    particles: F32
    """Rows of x, y and weight, as they were for the estimate."""
    lasting_variance: F32
    """-1 where the whole cloud is fresh."""
    parents: I32
    """Which of those each particle of the next tick descends from; -1 for a fresh one."""


def empty_trace(devices: int, particles: int) -> Trace:
    return Trace(
        np.zeros((devices, 3, particles), np.float32),
        np.zeros(devices, np.float32),
        np.zeros((devices, particles), np.int32),
    )


@entry_kernel
def update(given: Observations, memory: Memory, workspace: Workspace, out: Estimates, trace: Trace) -> None:
    observations, work = by_reference(given), by_reference(workspace)
    tick, walked = observations.tick, observations.walked
    for row, slot in enumerate(observations.slots):
        device, cloud, strides = memory.devices[slot], memory.clouds[slot], memory.strides[slot]
        key = mix(device.key, tick)
        links = by_reference(merge_links(observations.heard, row, work.sources, work.settings, work.links))
        count_repeats(device, observations.heard, row, memory.recent_rssi[slot])
        weigh_by_history(links, memory.recent_rssi[slot], tick, work.settings)
        if device.count:
            steps = walked.steps[walked.starts[row] : walked.starts[row + 1]]
            _propagate(device, cloud, strides, steps, walked.sensed[row], tick, work)
        elif len(links.source):
            device.level_variance = work.settings.level_spread_db**2
            floor = first_floor(device, links, key, work)
            device.level_db = guess_level(links, work.sources, floor)
            look_afresh(device, cloud, device.count, links, floor, key, work)
            device.map_weight, device.began = _ANCHORED_WEIGHT, tick
        scan = _take_scans(device, cloud, observations.mapped, row, tick, work)
        if not device.count:
            out.floor[row] = -1
            continue
        device.tick = tick
        if observations.partners[row, 2] > 0:
            meet(device, cloud, observations.partners[row], key, work)
        evidence, effective = _reweight(device, cloud, links, work)
        out.floor[row] = device.floor
        out.x[row], out.y[row], out.accuracy[row] = _estimate(device, cloud, links, work)
        floor, count = -1, device.count
        if len(links.source) or scan.weight:
            floor = lost_to(device, memory.doubts[slot], links, evidence, key, work)
        kept, resampled = (
            count // 4 if floor >= 0 else count,
            floor >= 0 or effective < work.settings.resample_below * count,
        )
        if len(trace.parents):
            trace.lasting_variance[row] = -1 if device.began == tick else device.lasting_variance
            for i in range(count):
                trace.particles[row, 0, i], trace.particles[row, 1, i] = cloud[X, i], cloud[Y, i]
                trace.particles[row, 2, i] = work.weight[i]
        if resampled:
            luck = draw(work.noise.uniform, mix(key, 20), count)[0]
            resample(cloud, work.weight[:count], luck, work.indexes[:kept], work.spare)
            if device.walks:
                inherit(strides, count, work.indexes[:kept], work.spare)
        if len(trace.parents):
            for i in range(count):
                trace.parents[row, i] = i if not resampled else work.indexes[i] if i < kept else -1
        if floor >= 0:
            _look_elsewhere(device, cloud, strides, kept, links, scan, floor, key, work)


@kernel
def _propagate(device: Device, cloud: F32, strides: F32, steps: F32, sensed: bool, tick: int, work: Workspace) -> None:
    count, noise, settings, move_x, move_y = device.count, work.noise, work.settings, work.rows[0], work.rows[1]
    indexes, blocked = work.indexes[:count], work.blocked[:count]
    while len(steps) and steps[0, T] > tick - device.began + 0.5:  # Taken before the cloud was there.
        steps = steps[1:]
    if len(steps):
        take_steps(device, cloud, strides, steps, mix(device.key, tick), work)
        device.last_step = tick
    for second in range(max(device.tick, tick - _MAX_UNSEEN_S) + 1, tick + 1):
        key = mix(device.key, second)
        if sensed and second - device.last_step <= _PAUSE_S:
            cloud[MOVING, :count] = len(steps) > 0
        else:
            start_and_stop(cloud, count, stillness(device), sensed, noise, key, settings)
            change_velocities(cloud, count, noise, key, settings)
            propose_moves(cloud, count, noise, key, settings, move_x, move_y)
            stepping = len(steps) > 0 and sensed
            move_within_plan(
                cloud, move_x, move_y, work.space, device.floor, noise, key, stepping, settings, indexes, blocked
            )
            device.walked_m += 0.3 if sensed else 1.0
        device.level_variance += settings.level_drift_db**2
        if device.borrowed_accuracy:
            grown = device.borrowed_accuracy + settings.unheard_drift_m_s
            device.borrowed_accuracy = grown if grown**2 < 4 * device.lasting_variance else 0.0


@kernel
def _take_scans(device: Device, cloud: F32, mapped: Heard, row: int, tick: int, work: Workspace) -> Scan:
    """Returns the weightiest. One that outweighs all before it, such as the first of Wi-Fi, places the cloud anew."""
    work.gains[:] = 0
    best = Scan(0, work.indexes[:0], work.spare[:0], 0.0, 0.0, 0.0)
    for radio in range(RADIOS - 1, -1, -1) if mapped.starts[row + 1] > mapped.starts[row] else range(0, 0, -1):
        scan = gather_scan(device, mapped, row, radio, tick, work)
        if not scan.weight:
            continue
        first = not device.scanned[radio] and tick - device.began <= _YOUNG_S
        if not device.count or (first and radio == WIFI and device.map_weight < _ANCHORED_WEIGHT):
            floor = best_floor(scan, work)
            if floor < 0:
                continue
            scatter_on_map(device, cloud, ZERO, scan, floor, mix(device.key, tick), work)
            device.walks, device.began = 0, tick
        else:
            weigh_on_map(device, cloud, scan, work)
        device.scanned[radio], device.scanned_m[radio] = tick, device.walked_m
        best = scan if scan.weight > best.weight else best
    return best


@kernel
def _look_elsewhere(
    device: Device, cloud: F32, strides: F32, kept: int, links: Links, scan: Scan, floor: int, key: int, work: Workspace
) -> None:
    if scan.weight and fit_floor(scan, floor, work) > NO_FIT:
        scatter_on_map(device, cloud, kept, scan, floor, key, work)
        device.map_weight = _ANCHORED_WEIGHT
    elif len(links.source):
        look_afresh(device, cloud, kept, links, floor, key, work)
    else:
        device.floor = floor
        cloud[LOG_WEIGHT, kept:] = -1e4
    if device.walks:
        start_striding(device, strides, kept, work.settings.gait_looseness, key, work)


@kernel
def _reweight(device: Device, cloud: F32, links: Links, work: Workspace) -> tuple[float, float]:
    """Fill `work.weight`. Returns ln of the cloud's mean likelihood, and its effective count."""
    count, settings = device.count, work.settings
    log_weight, weight, fit = cloud[LOG_WEIGHT, :count], work.weight[:count], work.rows[FIT]
    effective = normalize(log_weight, weight, work.spare)[1]
    if not len(links.source):
        return 0.0, effective
    weigh(cloud, links, work.sources, device.floor, device.level_variance, settings, work.rows, work.indexes[:count])
    for i in range(count):
        log_weight[i] += fit[i]
    evidence, effective = normalize(log_weight, weight, work.spare)
    learned = settings.level_weight * dot(work.rows[STIFFNESS], weight)
    device.level_variance = 1 / (1 / device.level_variance + learned)
    device.level_db = dot(cloud[LEVEL], weight)
    return evidence, effective


@kernel
def _estimate(device: Device, cloud: F32, links: Links, work: Workspace) -> tuple[float, float, float]:
    weight = work.weight[: device.count]
    mean_x, mean_y, variance = centre_and_variance(cloud, weight, work.spare)
    learn_lasting_error(device, links, mean_x, mean_y, variance, work)
    x, y = steady(device, mean_x, mean_y, variance, work.settings)
    x, y = onto_free_space(cloud, weight, x, y, work.space, device.floor, work.indexes[: device.count])
    device.x, device.y = x, y
    return x, y, accuracy(device, variance + (x - mean_x) ** 2 + (y - mean_y) ** 2, work)
