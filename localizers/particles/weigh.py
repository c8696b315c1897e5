"""The weighing step: what a tick's links, scans and partner do to a cloud's weights."""

from localizers.interface import Observations
from localizers.kernel import kernel
from localizers.particles.measurement import likelihood
from localizers.particles.measurement.lags import pack_lags
from localizers.particles.measurement.likelihood import FIT
from localizers.particles.measurement.link_memory import condition, forget, recall, remember
from localizers.particles.measurement.partners import meet
from localizers.particles.measurement.scans import MapScan
from localizers.particles.motion.stillness import age_drift, count_repeats, decorrelate, measure_drift, walking
from localizers.particles.recovery.on_map import take_scans
from localizers.particles.state.cloud import LEVEL, LOG_WEIGHT, normalize
from localizers.particles.state.device import Device, Track
from localizers.particles.state.links import Links, is_mapped, merge_links
from localizers.particles.state.noise import mix
from localizers.particles.state.workspace import Workspace
from localizers.vector_math import dot


@kernel
def listen(device: Device, track: Track, observations: Observations, row: int, work: Workspace) -> Links:
    """Merge the device's readings into links, and see from them how much it moves."""
    links = merge_links(observations.heard, row, work.sources, work.radio, work.settings, work.links)
    count_repeats(device, observations.heard, row, work.sources.trusted, track.recent_rssi)
    age_drift(device, observations.tick)
    if len(links.source):
        recall(links, track.link_memory, track.recent_rssi, observations.tick)
        measure_drift(device, links, track.link_memory)
    return links


@kernel
def weigh(
    device: Device, track: Track, links: Links, observations: Observations, row: int, work: Workspace
) -> tuple[MapScan, float]:
    """Fill `work.weight`. Return the weightiest scan, which may also have placed the cloud, and the effective count."""
    cloud, tick = track.cloud, observations.tick
    scan = take_scans(device, cloud, observations.mapped, row, tick, work)
    count, share = device.count, 0.0
    if not count:
        return scan, 0.0
    device.tick = tick
    if observations.partners[row, 2] > 0:
        meet(device, cloud, observations.partners[row], mix(device.key, tick), work)
    if device.began == tick:
        forget(device, track.link_memory)
    if len(links.source):
        _weigh_links(device, track, links, work)
        share = remember(device, links, track.link_memory)
    if device.readings:
        pack_lags(cloud, count, links, share, work.earlier, track.lags)
    effective = normalize(cloud[LOG_WEIGHT, :count], work.weight[:count], work.spare)[1]
    if len(links.source):
        device.level_db = dot(cloud[LEVEL], work.weight[:count])
    return scan, effective


@kernel
def _weigh_links(device: Device, track: Track, links: Links, work: Workspace) -> None:
    settings, log_weight, fit = work.settings, track.cloud[LOG_WEIGHT], work.rows[FIT]
    decorrelate(device, is_mapped(links.source[0], work.sources, device.floor), settings)
    condition(device, links, track.link_memory, work)
    nearer_db = settings.nearer_db * walking(device, settings)
    device.level_variance = likelihood.weigh(
        track.cloud, device.count, links, device.floor, device.level_variance, nearer_db, work
    )
    for i in range(device.count):
        log_weight[i] += fit[i]
