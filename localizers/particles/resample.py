"""The resampling step: resample a cloud whose weights have degenerated, or reinitialize most of it if it is lost."""

from aisleway.arrays import I32
from localizers.kernel import kernel
from localizers.particles.measurement.link_memory import clear_link_memory
from localizers.particles.measurement.scans import MapScan
from localizers.particles.motion.step_model import initialize_strides
from localizers.particles.recovery.by_links import detect_lost_by_links, scatter_near_links
from localizers.particles.recovery.by_scans import detect_lost_by_scans, rescatter_on_map
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.cloud import LOG_WEIGHT, inherit, resample
from localizers.particles.state.device import Device, Track
from localizers.particles.state.links import Links
from localizers.particles.state.noise import draw, mix
from localizers.particles.state.trace import Trace, trace_parents
from localizers.particles.state.workspace import Workspace

_VECTOR_BLOCK = 32
"""The multiple to which a reduced particle count is rounded up, so that vectorized loops have no remainder."""


@kernel
def resample_or_recover(
    device: Device,
    track: Track,
    links: Links,
    scan: MapScan,
    effective_count: float,
    trace: Trace,
    row: int,
    work: Workspace,
) -> None:
    """Run the lost test, and resample if the cloud is lost, has the wrong size or has too few effective particles.

    `effective_count` is the effective sample size. A lost cloud keeps a quarter of the full number of particles.
    """
    settings, key, lost_floor = work.settings, mix(device.key, device.tick), -1
    if len(links.source):
        lost_floor = detect_lost_by_links(device, track, links, key, work)
    elif scan.weight:
        lost_floor = detect_lost_by_scans(device, track.cusum, work)
    wanted = _wanted_count(device, settings)
    needs_resize = wanted > 2 * device.count or device.count > settings.particles
    if lost_floor >= 0 or needs_resize or effective_count < settings.resample_below * device.count:
        parents = work.indexes[: settings.particles // 4 if lost_floor >= 0 else wanted]
        _resample(device, track, parents, key, work)
        if len(trace.parents):
            trace_parents(trace, row, parents)
        if lost_floor >= 0:
            _reinitialize(device, track, len(parents), links, scan, lost_floor, key, work)
        else:
            device.count = wanted


@kernel
def _wanted_count(device: Device, settings: TrackerSettings) -> int:
    """Return the number of particles that the cloud should have after resampling.

    A device with steps or on a radio map keeps them all, since its cloud must also cover step scales and heading
    biases, or the map's separate patches.
    """
    if device.has_steps or device.map_variance:
        return settings.particles
    return min(-(-settings.fewest_particles // _VECTOR_BLOCK) * _VECTOR_BLOCK, settings.particles)


@kernel
def _resample(device: Device, track: Track, parents: I32, key: int, work: Workspace) -> None:
    """Resample the cloud with its lags and strides, and leave each new particle's parent in `parents`."""
    uniform = draw(work.noise.uniform, mix(key, 20), device.count)[0]
    resample(track.cloud, work.weight[: device.count], uniform, parents, work.spare)
    if device.remembered_readings:
        inherit(track.lags, device.count, parents, work.spare)
    if device.has_steps:
        inherit(track.strides, device.count, parents, work.spare)


@kernel
def _reinitialize(
    device: Device, track: Track, kept: int, links: Links, scan: MapScan, floor: int, key: int, work: Workspace
) -> None:
    """Replace all but the first `kept` particles by fresh ones on `floor`, from the scan or else near the links."""
    clear_link_memory(device, track.link_memory)
    if not rescatter_on_map(device, track.cloud, kept, scan, floor, key, work):
        if len(links.source):
            scatter_near_links(device, track.cloud, kept, links, floor, key, work)
        else:
            device.floor = floor
            track.cloud[LOG_WEIGHT, kept:] = -1e4
    if device.has_steps:
        initialize_strides(device, track.strides, kept, work.settings.gait_looseness, key, work)
