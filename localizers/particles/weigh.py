"""The measurement update: weigh a device's particles by a tick's links, its scans and its partner."""

from aisleway.arrays import F32
from localizers.interface import Observations, TickReadings
from localizers.kernel import ZERO, kernel
from localizers.mapping.stored import RADIOS, WIFI
from localizers.particles.measurement.lags import pack_lags
from localizers.particles.measurement.likelihood import LOG_LIKELIHOOD, link_log_likelihood
from localizers.particles.measurement.link_memory import (
    assign_memory_entries,
    clear_link_memory,
    condition_on_memory,
    update_link_memory,
)
from localizers.particles.measurement.partners import weigh_partner
from localizers.particles.measurement.scan_weighing import weigh_scan
from localizers.particles.measurement.scans import MapScan, gather_scan
from localizers.particles.motion.stillness import count_repeats, decay_drift, decorrelate, measure_drift, walking
from localizers.particles.recovery.on_map import SETTLED_WEIGHT, best_floor_for_scan, scatter_on_map
from localizers.particles.state.cloud import LEVEL, LOG_WEIGHT, normalize
from localizers.particles.state.device import Device, Track
from localizers.particles.state.links import Links, is_mapped, merge_links
from localizers.particles.state.noise import mix
from localizers.particles.state.workspace import Workspace
from localizers.vector_math import dot

_REPLACEABLE_S = 10
"""The age up to which a cloud may be replaced by the device's first Wi-Fi scan."""


@kernel
def prepare_links(device: Device, track: Track, observations: Observations, row: int, work: Workspace) -> Links:
    """Merge the device's readings into links and return them, after updating the signs of how much it moves."""
    links = merge_links(observations.heard, row, work.sources, work.radio, work.settings, work.links)
    count_repeats(device, observations.heard, row, work.sources.trusted, track.recent_rssi)
    decay_drift(device, observations.tick)
    if len(links.source):
        assign_memory_entries(links, track.link_memory, track.recent_rssi, observations.tick)
        measure_drift(device, links, track.link_memory)
    return links


@kernel
def weigh(
    device: Device, track: Track, links: Links, observations: Observations, row: int, work: Workspace
) -> tuple[MapScan, float]:
    """Apply all of the tick's measurements, and leave the normalized weights in `work.weight`.

    Return the sharpest scan, which may also have initialized the cloud, and the effective sample size.
    """
    cloud, tick = track.cloud, observations.tick
    scan = _apply_scans(device, cloud, observations.mapped, row, tick, work)
    count, share = device.count, 0.0
    if not count:
        return scan, 0.0
    device.tick = tick
    if observations.partners[row, 2] > 0:
        weigh_partner(device, cloud, observations.partners[row], mix(device.key, tick), work)
    if device.placed_tick == tick:
        clear_link_memory(device, track.link_memory)
    if len(links.source):
        _weigh_links(device, track, links, work)
        share = update_link_memory(device, links, track.link_memory)
    if device.remembered_readings:
        pack_lags(cloud, count, links, share, work.earlier, track.lags)
    effective_count = normalize(cloud[LOG_WEIGHT, :count], work.weight[:count], work.spare)[1]
    if len(links.source):
        device.level_db = dot(cloud[LEVEL], work.weight[:count])
    return scan, effective_count


@kernel
def _weigh_links(device: Device, track: Track, links: Links, work: Workspace) -> None:
    """Add the links' log likelihood to the particles' log weights, and update the particles' levels."""
    settings, log_weight, fit = work.settings, track.cloud[LOG_WEIGHT], work.rows[LOG_LIKELIHOOD]
    decorrelate(device, is_mapped(links.source[0], work.sources, device.floor), settings)
    condition_on_memory(device, links, track.link_memory, work)
    nearer_db = settings.nearer_db * walking(device, settings)
    device.level_variance = link_log_likelihood(
        track.cloud, device.count, links, device.floor, device.level_variance, nearer_db, work
    )
    for i in range(device.count):
        log_weight[i] += fit[i]


@kernel
def _apply_scans(device: Device, cloud: F32, mapped: TickReadings, row: int, tick: int, work: Workspace) -> MapScan:
    """Weigh the cloud by this tick's scans, or initialize it from one, and return the sharpest scan.

    The first Wi-Fi scan also replaces a young cloud that only a few beacons have placed.
    """
    work.maps.gains[:] = 0
    best = MapScan(0, work.indexes[:0], work.spare[:0], 0.0, 0.0, 0.0, 0.0)
    if mapped.starts[row] == mapped.starts[row + 1]:
        return best
    for radio in range(RADIOS - 1, -1, -1):
        scan = gather_scan(device, mapped, row, radio, tick, work)
        if not scan.weight:
            continue
        first = not device.scanned_tick[radio] and tick - device.placed_tick <= _REPLACEABLE_S
        if not device.count or (first and radio == WIFI and device.map_weight < SETTLED_WEIGHT):
            floor = best_floor_for_scan(scan, work)
            if floor < 0:
                continue
            scatter_on_map(device, cloud, ZERO, scan, floor, mix(device.key, tick), work)
            device.has_steps, device.placed_tick, device.map_weight = 0, tick, 1
        else:
            weigh_scan(device, cloud, scan, tick, work)
        device.scanned_tick[radio], device.scanned_m[radio] = tick, device.walked_m
        device.scanned_emitters[radio] = len(scan.emitter)
        best = scan if scan.sharpness > best.sharpness else best
    return best
