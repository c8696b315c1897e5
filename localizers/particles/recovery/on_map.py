"""The drawing of fresh particles from a scan's posterior on the radio map."""

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import kernel
from localizers.mapping.stored import CELL_M
from localizers.particles.measurement.scan_weighing import scan_error_variance
from localizers.particles.measurement.scans import NO_FIT, MapScan, fit_floor
from localizers.particles.recovery.by_links import reset_device
from localizers.particles.recovery.seeding import initialize_motion
from localizers.particles.state.cloud import LOG_WEIGHT, X, Y, choose_parents, normalize
from localizers.particles.state.device import Device
from localizers.particles.state.noise import draw, mix
from localizers.particles.state.workspace import Workspace

SETTLED_WEIGHT = 1e3
"""The value of `device.map_weight` that marks a cloud as too well founded for a first Wi-Fi scan to replace."""


@kernel
def best_floor_for_scan(scan: MapScan, work: Workspace) -> int:
    """Fill `work.maps.fits`, and return the floor that explains the scan best, or -1 if none has a map."""
    best, most = -1, NO_FIT
    for floor in range(len(work.maps.fits)):
        fit = work.maps.fits[floor] = fit_floor(scan, floor, work)
        if fit > most:
            best, most = floor, fit
    return best


@kernel
def scatter_on_map(device: Device, cloud: F32, kept: int, scan: MapScan, floor: int, key: int, work: Workspace) -> None:
    """Draw all but the first `kept` particles from the scan's posterior, which `fit_floor` must have left in `work`."""
    reset_device(device, floor, work)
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
    initialize_motion(cloud, kept, device.count, device.level_db, noise, key, work.settings)
    normalize(cloud[LOG_WEIGHT, : device.count], work.weight[: device.count], work.spare)
    device.map_variance = scan_error_variance(device, cloud, scan, work)
