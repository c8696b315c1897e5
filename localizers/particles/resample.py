"""The last step of a tick: resample the cloud if it needs that, or scatter most of it anew if the device is lost."""

from aisleway.arrays import I32
from localizers.kernel import kernel
from localizers.particles.measurement.link_memory import forget
from localizers.particles.measurement.scans import MapScan
from localizers.particles.motion.step_model import start_striding
from localizers.particles.recovery.by_links import look_afresh, lost_to
from localizers.particles.recovery.by_scans import look_on_map, lost_on_map
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.cloud import LOG_WEIGHT, inherit, resample
from localizers.particles.state.device import Device, Track
from localizers.particles.state.links import Links
from localizers.particles.state.noise import draw, mix
from localizers.particles.state.trace import Trace, trace_parents
from localizers.particles.state.workspace import Workspace

_VECTOR_RUN = 32
"""A multiple of this many particles leaves the vector loops no remainder to do one by one."""


@kernel
def resample_or_recover(
    device: Device,
    track: Track,
    links: Links,
    scan: MapScan,
    effective: float,
    trace: Trace,
    row: int,
    work: Workspace,
) -> None:
    """`effective` is the weighed cloud's effective count."""
    settings, key, lost_floor = work.settings, mix(device.key, device.tick), -1
    if len(links.source):
        lost_floor = lost_to(device, track, links, key, work)
    elif scan.weight:
        lost_floor = lost_on_map(device, track.doubts, work)
    wanted = _wanted_count(device, settings)
    is_misfit = wanted > 2 * device.count or device.count > settings.particles
    if lost_floor >= 0 or is_misfit or effective < settings.resample_below * device.count:
        parents = work.indexes[: settings.particles // 4 if lost_floor >= 0 else wanted]
        _resample(device, track, parents, key, work)
        if len(trace.parents):
            trace_parents(trace, row, parents)
        if lost_floor >= 0:
            _look_elsewhere(device, track, len(parents), links, scan, lost_floor, key, work)
        else:
            device.count = wanted


@kernel
def _wanted_count(device: Device, settings: TrackerSettings) -> int:
    """Steps and a radio map's patches give a cloud more to hold than its place, so it keeps all its particles."""
    if device.walks or device.map_variance:
        return settings.particles
    return min(-(-settings.fewest_particles // _VECTOR_RUN) * _VECTOR_RUN, settings.particles)


@kernel
def _resample(device: Device, track: Track, parents: I32, key: int, work: Workspace) -> None:
    uniform = draw(work.noise.uniform, mix(key, 20), device.count)[0]
    resample(track.cloud, work.weight[: device.count], uniform, parents, work.spare)
    if device.readings:
        inherit(track.lags, device.count, parents, work.spare)
    if device.walks:
        inherit(track.strides, device.count, parents, work.spare)


@kernel
def _look_elsewhere(
    device: Device, track: Track, kept: int, links: Links, scan: MapScan, floor: int, key: int, work: Workspace
) -> None:
    forget(device, track.link_memory)
    if not look_on_map(device, track.cloud, kept, scan, floor, key, work):
        if len(links.source):
            look_afresh(device, track.cloud, kept, links, floor, key, work)
        else:
            device.floor = floor
            track.cloud[LOG_WEIGHT, kept:] = -1e4
    if device.walks:
        start_striding(device, track.strides, kept, work.settings.gait_looseness, key, work)
