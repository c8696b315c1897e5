"""One tick of the filter for many devices: propagate, reweight, estimate, resample."""

from aisleway.arrays import F32, I32
from localizers.interface import Estimates, Observations
from localizers.kernel import entry_kernel, kernel
from localizers.particles.accuracy import accuracy, learn_lasting_error
from localizers.particles.cloud import (
    LEVEL,
    LOG_WEIGHT,
    centre_and_variance,
    inherit,
    normalize,
    resample,
)
from localizers.particles.device import Device, Memory
from localizers.particles.likelihood import FIT, STIFFNESS, weigh
from localizers.particles.link_history import weigh_by_history
from localizers.particles.links import Links, merge_links
from localizers.particles.map_estimate import estimate_on_map
from localizers.particles.map_recovery import look_on_map, lost_on_map
from localizers.particles.noise import draw, mix
from localizers.particles.obstacles import onto_free_space
from localizers.particles.on_map import SETTLED_WEIGHT, take_scans
from localizers.particles.partners import meet
from localizers.particles.propagation import propagate
from localizers.particles.recovery import first_floor, look_afresh, lost_to
from localizers.particles.scans import Scan
from localizers.particles.seeding import guess_level
from localizers.particles.settings import TrackerSettings
from localizers.particles.stepping import start_striding
from localizers.particles.stillness import count_repeats, steady
from localizers.particles.trace import Trace, trace_cloud, trace_parents
from localizers.particles.workspace import Workspace
from localizers.references import by_reference
from localizers.vector_math import dot

_VECTOR_RUN = 32
"""A multiple of this many particles leaves the vector loops no remainder to do one by one."""


@entry_kernel
def update(
    given: Observations, first: int, end: int, memory: Memory, workspace: Workspace, out: Estimates, trace: Trace
) -> None:
    """The rows from `first` up to `end`. Threads may each take some, with scratch space of their own."""
    observations, work = by_reference(given), by_reference(workspace)
    tick, walked = observations.tick, observations.walked
    for row in range(first, end):
        slot = observations.slots[row]
        device, cloud, strides = memory.devices[slot], memory.clouds[slot], memory.strides[slot]
        key = mix(device.key, tick)
        links = by_reference(merge_links(observations.heard, row, work.sources, work.settings, work.links))
        count_repeats(device, observations.heard, row, work.sources.trusted, memory.recent_rssi[slot])
        weigh_by_history(links, memory.recent_rssi[slot], work.sources.surveyed, tick, work.settings)
        if device.count:
            steps = walked.steps[walked.starts[row] : walked.starts[row + 1]]
            propagate(device, cloud, strides, steps, walked.sensed[row], tick, work)
        elif len(links.source):
            device.level_variance = work.settings.level_spread_db**2
            floor = first_floor(device, links, key, work)
            device.level_db = guess_level(links, work.sources, floor)
            look_afresh(device, cloud, device.count, links, floor, key, work)
            device.map_weight, device.began = SETTLED_WEIGHT, tick
        scan = take_scans(device, cloud, observations.mapped, row, tick, work)
        if not device.count:
            out.floor[row] = -1
            continue
        device.tick = tick
        if observations.partners[row, 2] > 0:
            meet(device, cloud, observations.partners[row], key, work)
        evidence, effective = _reweight(device, cloud, links, work)
        out.floor[row] = device.floor
        if device.map_variance and not len(links.source):
            out.x[row], out.y[row], out.accuracy[row], variance = estimate_on_map(device, cloud, work)
        else:
            out.x[row], out.y[row], out.accuracy[row], variance = _estimate(device, cloud, links, work)
        if len(trace.parents):
            trace_cloud(trace, row, device, cloud, work.weight)
        floor = -1
        if len(links.source):
            floor = lost_to(device, memory.doubts[slot], links, evidence, key, work)
        elif scan.weight:
            floor = lost_on_map(device, memory.doubts[slot], work)
        wanted = _wanted_count(device, variance, work.settings)
        is_misfit = wanted > 2 * device.count or device.count > work.settings.particles
        if floor >= 0 or is_misfit or effective < work.settings.resample_below * device.count:
            parents = work.indexes[: work.settings.particles // 4 if floor >= 0 else wanted]
            _resample(device, cloud, strides, parents, key, work)
            if len(trace.parents):
                trace_parents(trace, row, parents)
            if floor >= 0:
                _look_elsewhere(device, cloud, strides, len(parents), links, scan, floor, key, work)
            else:
                device.count = wanted


@kernel
def _wanted_count(device: Device, variance: float, settings: TrackerSettings) -> int:
    """Steps and a radio map's patches give a cloud more to hold than its place, so it keeps all its particles."""
    if device.walks or device.map_variance:
        return settings.particles
    wanted = max(int(settings.particles_per_m2 * min(variance, 1e6)), settings.fewest_particles)
    return min(-(-wanted // _VECTOR_RUN) * _VECTOR_RUN, settings.particles)


@kernel
def _resample(device: Device, cloud: F32, strides: F32, parents: I32, key: int, work: Workspace) -> None:
    luck = draw(work.noise.uniform, mix(key, 20), device.count)[0]
    resample(cloud, work.weight[: device.count], luck, parents, work.spare)
    if device.walks:
        inherit(strides, device.count, parents, work.spare)


@kernel
def _look_elsewhere(
    device: Device, cloud: F32, strides: F32, kept: int, links: Links, scan: Scan, floor: int, key: int, work: Workspace
) -> None:
    if look_on_map(device, cloud, strides, kept, scan, floor, key, work):
        return
    if len(links.source):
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
def _estimate(device: Device, cloud: F32, links: Links, work: Workspace) -> tuple[float, float, float, float]:
    """x, y, accuracy, and the cloud's variance."""
    weight = work.weight[: device.count]
    mean_x, mean_y, variance = centre_and_variance(cloud, weight, work.spare)
    learn_lasting_error(device, links, mean_x, mean_y, variance, work)
    x, y = steady(device, mean_x, mean_y, variance, work.settings)
    x, y = onto_free_space(cloud, weight, x, y, work.space, device.floor, work.indexes[: device.count])
    device.x, device.y = x, y
    return x, y, accuracy(device, variance + (x - mean_x) ** 2 + (y - mean_y) ** 2, work), variance
