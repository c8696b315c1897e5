"""What scans do to a cloud: they weigh it, say whether it is lost, and place a fresh one."""

import numpy as np

from aisleway.arrays import F32
from localizers.interface import TickReadings
from localizers.kernel import ZERO, f32, kernel
from localizers.mapping.fingerprints import BODY_SHIFT_M
from localizers.mapping.stored import CELL_M, RADIOS, WIFI
from localizers.particles.estimation.map_estimate import lasting_variance
from localizers.particles.measurement.scans import NO_FIT, MapScan, fit_floor, gather_scan, recent_emitters
from localizers.particles.recovery.by_links import start_over
from localizers.particles.recovery.seeding import set_going
from localizers.particles.state.cloud import LOG_WEIGHT, MOVING, VELOCITY_X, VELOCITY_Y, X, Y, choose_parents, normalize
from localizers.particles.state.device import Device
from localizers.particles.state.noise import draw, mix
from localizers.particles.state.workspace import Workspace

SETTLED_WEIGHT = 1e3
"""The `map_weight` of a cloud that no scan may simply replace."""

_YOUNG_S = 10
_LEAST_SAY = 0.04
"""A scan with a smaller say in the floor is not worth comparing with every floor's map."""
_SLOWEST_M_S = 0.3


@kernel
def take_scans(device: Device, cloud: F32, mapped: TickReadings, row: int, tick: int, work: Workspace) -> MapScan:
    """Apply this tick's scans and return the sharpest. The first of Wi-Fi replaces a young cloud of a few beacons."""
    work.maps.gains[:] = 0
    best = MapScan(0, work.indexes[:0], work.spare[:0], 0.0, 0.0, 0.0, 0.0)
    if mapped.starts[row] == mapped.starts[row + 1]:
        return best
    for radio in range(RADIOS - 1, -1, -1):
        scan = gather_scan(device, mapped, row, radio, tick, work)
        if not scan.weight:
            continue
        first = not device.scanned[radio] and tick - device.began <= _YOUNG_S
        if not device.count or (first and radio == WIFI and device.map_weight < SETTLED_WEIGHT):
            floor = _best_floor(scan, work)
            if floor < 0:
                continue
            scatter_on_map(device, cloud, ZERO, scan, floor, mix(device.key, tick), work)
            device.walks, device.began, device.map_weight = 0, tick, 1
        else:
            _weigh(device, cloud, scan, tick, work)
        device.scanned[radio], device.scanned_m[radio] = tick, device.walked_m
        device.scanned_emitters[radio] = len(scan.emitter)
        best = scan if scan.sharpness > best.sharpness else best
    return best


@kernel
def _best_floor(scan: MapScan, work: Workspace) -> int:
    """Fill `work.maps.fits`, and return the floor that explains the scan best, or -1 if none has a map."""
    best, most = -1, NO_FIT
    for floor in range(len(work.maps.fits)):
        fit = work.maps.fits[floor] = fit_floor(scan, floor, work)
        if fit > most:
            best, most = floor, fit
    return best


@kernel
def scatter_on_map(device: Device, cloud: F32, kept: int, scan: MapScan, floor: int, key: int, work: Workspace) -> None:
    """Draw all but the first `kept` particles from the scan's posterior, which `fit_floor` has just left."""
    start_over(device, floor, work)
    radio_map, noise, count = work.radio_map, work.noise, device.count - kept
    first, end = radio_map.first_cell[floor], radio_map.first_cell[floor + 1]
    x, y, log_area = radio_map.cells[0, first:end], radio_map.cells[1, first:end], radio_map.log_area[first:end]
    chosen = work.blocked[:count]
    choose_parents(work.maps.posterior[first:end], draw(noise.uniform, mix(key, 60), count)[0], chosen)
    across, along = draw(noise.uniform, mix(key, 61), count), draw(noise.uniform, mix(key, 62), count)
    for j in range(count):
        size_m = CELL_M * np.exp(log_area[chosen[j]] / 2)
        cloud[X, kept + j] = x[chosen[j]] + size_m * (across[j] - 0.5)
        cloud[Y, kept + j] = y[chosen[j]] + size_m * (along[j] - 0.5)
    set_going(cloud, kept, device.count, device.level_db, noise, key, work.settings)
    normalize(cloud[LOG_WEIGHT, : device.count], work.weight[: device.count], work.spare)
    device.map_variance = lasting_variance(device, cloud, scan, work)


@kernel
def _weigh(device: Device, cloud: F32, scan: MapScan, tick: int, work: Workspace) -> None:
    """Add what is new in the scan's log likelihood to the weights, and let it have its say in the floor."""
    here = fit_floor(scan, device.floor, work)
    if here == NO_FIT:
        return  # Only anchors can speak for or against a floor that has no map.
    count = device.count
    log_weight, weight, fit, whole = cloud[LOG_WEIGHT, :count], work.weight[:count], work.rows[0], work.rows[1]
    _look_up(device, cloud, scan, fit, work)
    normalize(log_weight, weight, work.spare)
    for i in range(count):
        whole[i] = log_weight[i] + fit[i]
        log_weight[i] += f32(scan.weight) * fit[i]
    evidence = normalize(whole[:count], weight, work.spare)[0]
    normalize(log_weight, weight, work.spare)

    # The radios share the say by their emitters, so one beacon through the slab cannot outvote a scan of Wi-Fi.
    others = recent_emitters(device, RADIOS - 1 - scan.radio, tick)
    say = scan.weight * len(scan.emitter) / (len(scan.emitter) + others)
    share = say / (say + min(device.map_weight, work.map_settings.error_memory)) if device.map_variance else 1.0
    device.map_variance += share * (lasting_variance(device, cloud, scan, work) - device.map_variance)
    device.map_weight += say
    if say > _LEAST_SAY:
        _compare_floors(device, scan, say, here, evidence, work)


@kernel
def _compare_floors(device: Device, scan: MapScan, say: float, here: float, evidence: float, work: Workspace) -> None:
    """Add to `work.maps.gains`. `here` and `evidence` are the log marginal likelihoods of the floor and the cloud."""
    settings = work.map_settings
    for floor in range(len(work.maps.gains)):
        if floor == device.floor:
            gain = here - settings.elsewhere_margin - evidence
        else:
            there = fit_floor(scan, floor, work)
            gain = 0.0 if there == NO_FIT else there - max(here, evidence + settings.cloud_bonus)
        work.maps.gains[floor] += say * gain


@kernel
def _look_up(device: Device, cloud: F32, scan: MapScan, fit: F32, work: Workspace) -> None:
    """Interpolate the field where each particle was when the scan was heard, and a little ahead."""
    radio_map, field = work.radio_map, work.maps.field
    left, bottom, per_metre = radio_map.place[device.floor]
    first, columns, rows = radio_map.shape[device.floor]
    x, y, vx, vy, moving = cloud[X], cloud[Y], cloud[VELOCITY_X], cloud[VELOCITY_Y], cloud[MOVING]
    cell_of, age_s = radio_map.cell_of, f32(scan.age_s)
    for i in range(device.count):
        speed = max(np.sqrt(vx[i] * vx[i] + vy[i] * vy[i]), f32(_SLOWEST_M_S))
        seconds = moving[i] * (f32(BODY_SHIFT_M) / speed - age_s)
        u = min(max((x[i] + seconds * vx[i] - left) * per_metre, f32(0)), f32(columns - 1.01))
        v = min(max((y[i] + seconds * vy[i] - bottom) * per_metre, f32(0)), f32(rows - 1.01))
        node = first + int(v) * columns + int(u)
        u, v = u - f32(int(u)), v - f32(int(v))
        below = field[cell_of[node]] + u * (field[cell_of[node + 1]] - field[cell_of[node]])
        above = field[cell_of[node + columns]] + u * (
            field[cell_of[node + columns + 1]] - field[cell_of[node + columns]]
        )
        fit[i] = below + v * (above - below)
