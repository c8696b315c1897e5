"""One tick of the filter for many devices: propagate, reweight, estimate, resample."""

from aisleway.arrays import F32
from localizers.interface import Estimates, Observations
from localizers.kernel import entry_kernel, kernel
from localizers.particles.accuracy import accuracy, learn_lasting_error
from localizers.particles.cloud import LEVEL, LOG_WEIGHT, centre_and_variance, normalize, resample
from localizers.particles.device import Device, Memory
from localizers.particles.likelihood import FIT, STIFFNESS, weigh
from localizers.particles.links import Links, merge_links
from localizers.particles.motion import change_velocities, propose_moves, start_and_stop
from localizers.particles.noise import draw, mix
from localizers.particles.obstacles import move_within_plan, onto_free_space
from localizers.particles.partners import meet
from localizers.particles.recovery import first_floor, look_afresh, lost_to
from localizers.particles.seeding import guess_level
from localizers.particles.stillness import count_repeats, steady, stillness
from localizers.particles.workspace import Workspace
from localizers.vector_math import dot

_MAX_UNSEEN_S = 30


@entry_kernel
def update(observations: Observations, memory: Memory, work: Workspace, out: Estimates) -> None:
    tick = observations.tick
    for row, slot in enumerate(observations.slots):
        device, cloud = memory.devices[slot], memory.clouds[slot]
        key = mix(device.key, tick)
        links = merge_links(observations.heard, row, work.sources, work.settings, work.link_of)
        count_repeats(device, observations.heard, row, memory.recent_rssi[slot])
        if device.count:
            for second in range(max(device.tick, tick - _MAX_UNSEEN_S) + 1, tick + 1):
                _propagate(device, cloud, mix(device.key, second), work)
        elif len(links.source):
            device.level_variance = work.settings.level_spread_db**2
            floor = first_floor(device, links, key, work)
            device.level_db = guess_level(links, work.sources, floor)
            look_afresh(device, cloud, device.count, links, floor, key, work)
        else:
            out.floor[row] = -1
            continue
        device.tick = tick
        if observations.partners[row, 2] > 0:
            meet(device, cloud, observations.partners[row], key, work)
        evidence, effective = _reweight(device, cloud, links, work)
        out.floor[row] = device.floor
        out.x[row], out.y[row], out.accuracy[row] = _estimate(device, cloud, links, work)
        floor = lost_to(device, memory.doubts[slot], links, evidence, key, work) if len(links.source) else -1
        if floor >= 0 or effective < work.settings.resample_below * device.count:
            kept = device.count // 4 if floor >= 0 else device.count
            luck = draw(work.noise.uniform, mix(key, 20), device.count)[0]
            resample(cloud, work.weight[: device.count], luck, work.indexes[:kept], work.spare)
            if floor >= 0:
                look_afresh(device, cloud, kept, links, floor, key, work)


@kernel
def _propagate(device: Device, cloud: F32, key: int, work: Workspace) -> None:
    count, noise, settings, move_x, move_y = device.count, work.noise, work.settings, work.rows[0], work.rows[1]
    start_and_stop(cloud, count, stillness(device), noise, key, settings)
    change_velocities(cloud, count, noise, key, settings)
    propose_moves(cloud, count, noise, key, settings, move_x, move_y)
    indexes, blocked = work.indexes[:count], work.blocked[:count]
    move_within_plan(cloud, move_x, move_y, work.space, device.floor, noise, key, settings, indexes, blocked)
    device.level_variance += settings.level_drift_db**2
    if device.borrowed_accuracy:
        grown = device.borrowed_accuracy + settings.unheard_drift_m_s
        device.borrowed_accuracy = grown if grown**2 < 4 * device.lasting_variance else 0.0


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
