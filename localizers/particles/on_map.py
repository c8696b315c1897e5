"""What scans do to a cloud: they weigh it, say whether it is lost, and place a fresh one."""

import numpy as np

from aisleway.arrays import F32
from localizers.interface import Heard
from localizers.kernel import ZERO, f32, kernel
from localizers.mapping.fingerprints import BODY_SHIFT_M
from localizers.mapping.stored import CELL_M, RADIOS, WIFI
from localizers.particles.cloud import LOG_WEIGHT, MOVING, VELOCITY_X, VELOCITY_Y, X, Y, choose_parents, normalize
from localizers.particles.device import Device
from localizers.particles.noise import draw, mix
from localizers.particles.obstacles import is_free
from localizers.particles.recovery import start_over
from localizers.particles.scans import NO_FIT, Scan, fit_floor, gather_scan
from localizers.particles.seeding import set_going
from localizers.particles.workspace import Workspace
from localizers.vector_math import dot

SETTLED_WEIGHT = 1e3
"""The `map_weight` of a cloud that no scan may simply replace."""

_YOUNG_S = 10
_BLOCKED_COST, _AWAY_COST, _AWAY_M = 3.0, 1.5, 4.0
"""Log odds against starting inside an obstacle, and against starting well away from the survey."""
_SLOWEST_M_S = 0.3


@kernel
def take_scans(device: Device, cloud: F32, mapped: Heard, row: int, tick: int, work: Workspace) -> Scan:
    """Returns the weightiest. The first of Wi-Fi replaces a young cloud that only a few beacons have placed."""
    work.maps.gains[:] = 0
    best = Scan(0, work.indexes[:0], work.spare[:0], 0.0, 0.0, 0.0)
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
            device.walks, device.began = 0, tick
        else:
            _weigh(device, cloud, scan, work)
        device.scanned[radio], device.scanned_m[radio] = tick, device.walked_m
        best = scan if scan.weight > best.weight else best
    return best


@kernel
def _best_floor(scan: Scan, work: Workspace) -> int:
    """-1 if no floor's map has the scan's emitters."""
    best, most = -1, NO_FIT
    for floor in range(len(work.maps.gains)):
        fit = fit_floor(scan, floor, work)
        if fit > most:
            best, most = floor, fit
    return best


@kernel
def scatter_on_map(device: Device, cloud: F32, kept: int, scan: Scan, floor: int, key: int, work: Workspace) -> None:
    """Draw all but the first `kept` particles from the scan's likelihood, as if it were the first."""
    fit_floor(scan, floor, work)
    start_over(device, floor, work)
    radio_map, noise, settings, count = work.radio_map, work.noise, work.settings, device.count - kept
    first, end = radio_map.first_cell[floor], radio_map.first_cell[floor + 1]
    log_odds, cells = work.maps.field[first:end], radio_map.cells
    x, y, away_m = cells[0, first:end], cells[1, first:end], cells[2, first:end]
    heard = len(scan.emitter)
    power = settings.first_scan * settings.scan_weight[scan.radio] * heard / (heard + settings.half_scan[scan.radio])
    for i in range(end - first):
        blocked = not is_free(work.space, floor, np.float64(x[i]), np.float64(y[i]))
        log_odds[i] = power * log_odds[i] - _BLOCKED_COST * blocked - _AWAY_COST * away_m[i] / (away_m[i] + _AWAY_M)
    odds, chosen = work.maps.odds, work.blocked[:count]
    normalize(log_odds, odds[0, : end - first], odds[1, : end - first])
    choose_parents(odds[0, : end - first], draw(noise.uniform, mix(key, 60), count)[0], chosen)
    across, along = draw(noise.uniform, mix(key, 61), count), draw(noise.uniform, mix(key, 62), count)
    for j in range(count):
        cloud[X, kept + j] = x[chosen[j]] + CELL_M * (across[j] - 0.5)
        cloud[Y, kept + j] = y[chosen[j]] + CELL_M * (along[j] - 0.5)
    set_going(cloud, kept, device.count, device.level_db, noise, key, settings)
    device.map_weight, device.map_variance = power, settings.map_error_m**2


@kernel
def _weigh(device: Device, cloud: F32, scan: Scan, work: Workspace) -> None:
    """Add the scan's log likelihood to the weights, and to `work.maps.gains` how much better each floor would do."""
    count, settings = device.count, work.settings
    first_cell = work.radio_map.first_cell
    if first_cell[device.floor] == first_cell[device.floor + 1]:
        return  # Only anchors can speak for or against a floor that has no map.
    here = fit_floor(scan, device.floor, work)
    for floor in range(len(work.maps.gains)):
        if floor != device.floor and first_cell[floor] < first_cell[floor + 1]:
            work.maps.gains[floor] += (
                settings.floor_weight[scan.radio]
                * scan.weight
                * max(fit_floor(scan, floor, work) - max(here, -3.0), -3.0)
            )
    if here == NO_FIT:
        return
    log_weight, weight, fit, total = cloud[LOG_WEIGHT, :count], work.weight[:count], work.rows[0], work.rows[1]
    _look_up(device, cloud, scan, fit, total, work)
    normalize(log_weight, weight, work.spare)
    for i in range(count):
        log_weight[i] += f32(scan.weight) * fit[i]
    evidence = normalize(log_weight, weight, work.spare)[0]
    work.maps.gains[device.floor] += scan.weight * (here - settings.elsewhere_margin) - evidence
    device.map_weight += scan.weight
    louder_db = 20 * np.log10(scan.amplitude / (dot(total, weight) + len(scan.emitter)))
    gain_db = device.map_gain_db[scan.radio] + settings.gain_rate * min(scan.weight, 2.0) * min(max(louder_db, -6), 6)
    device.map_gain_db[scan.radio] = min(max(gain_db, -work.map_settings.most_gain_db), work.map_settings.most_gain_db)
    lasting = settings.map_error_m**2 * np.exp(-dot(fit, weight))
    share = scan.weight / (scan.weight + min(device.map_weight, 10.0)) if device.map_variance else 1.0
    device.map_variance += share * (lasting - device.map_variance)


@kernel
def _look_up(device: Device, cloud: F32, scan: Scan, fit: F32, total: F32, work: Workspace) -> None:
    """Interpolate the field where each particle was when the scan was heard, and a little ahead."""
    radio_map, field = work.radio_map, work.maps.field
    left, bottom, per_metre = radio_map.place[device.floor]
    first, columns, rows = radio_map.shape[device.floor]
    x, y, vx, vy, moving = cloud[X], cloud[Y], cloud[VELOCITY_X], cloud[VELOCITY_Y], cloud[MOVING]
    cell_of, totals, age_s = radio_map.cell_of, radio_map.total[scan.radio], f32(scan.age_s)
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
        fit[i], total[i] = below + v * (above - below), totals[cell_of[node]]
