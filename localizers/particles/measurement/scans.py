"""The likelihood of a scan at each cell of the radio map.

A cell's misfit is the root of the Poisson deviance of the scan's amplitudes from those expected there, for a phone
whose gain is partly free. It counts what was missed as well as what was heard, and loud emitters most. A scan's errors
share their causes, so its likelihood falls exponentially with the misfit, and hardly faster for more emitters.
"""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, I32
from localizers.interface import TickReadings
from localizers.kernel import f32, kernel
from localizers.mapping.stored import LEVEL_STEP, LOUDEST_DB, RADIOS
from localizers.particles.state.cloud import normalize
from localizers.particles.state.device import Device
from localizers.particles.state.workspace import Workspace
from localizers.vector_math import fast_exp, fast_log

NO_FIT = -1e4
"""The log likelihood that marks a floor with no radio map."""

_SHARPNESS = 7.0
"""The log likelihood that a cell loses for each unit of misfit, at a `scan_weight` of 1."""
_LEAST_DEVIANCE = 0.02
"""The deviance that is added to every fit. No map is better than about 2 dB, so a scan of two beacons must not fit one
place perfectly."""
_MOST_EXCESS = 20.0
"""The shift that brings an exponent into the range of `fast_exp`, and so also the exponent's upper limit."""
_RECENT_S = 10
"""The time for which a radio's last scan keeps its share of the vote on the floor."""


class MapScan(NamedTuple):
    """One device's readings by one radio (BLE or Wi-Fi) in one tick, ready to compare with the radio map."""

    radio: int
    emitter: I32
    """The radio map's index of each emitter that was heard."""
    share: F32
    """Each emitter's share of the total amplitude."""
    amplitude: float
    """The sum of the emitters' amplitudes, in units of the amplitude at the map's `faint_db`."""
    age_s: float
    sharpness: float
    """The log likelihood that a cell loses for each unit of misfit."""
    weight: float
    """The share of the scan's evidence that is new since the radio's last scan, from 0 to 1. An empty scan has 0."""


@kernel
def gather_scan(device: Device, mapped: TickReadings, row: int, radio: int, tick: int, work: Workspace) -> MapScan:
    """Merge one radio's readings of this tick into a scan, with one mean for each emitter."""
    first, end, link_of, settings = mapped.starts[row], mapped.starts[row + 1], work.maps.scans.link_of, work.settings
    emitter, sums = work.maps.scans.sources[radio], work.maps.scans.sums
    share, age, readings, count = sums[radio], sums[RADIOS], sums[RADIOS + 1], 0
    for i in range(first, end):
        index = mapped.source[i]
        if work.radio_map.radio[index] == radio:
            if link_of[index] < 0:
                link_of[index], emitter[count] = count, index
                share[count] = age[count] = readings[count] = 0
                count += 1
            share[link_of[index]] += mapped.rssi[i]
            age[link_of[index]] += mapped.age_s[i]
            readings[link_of[index]] += 1
    amplitude = age_s = 0.0
    for k in range(count):
        link_of[emitter[k]] = -1
        rssi = min(share[k] / readings[k], LOUDEST_DB)
        share[k] = 10 ** ((rssi - work.radio_map.faint_db[radio]) / 20)
        amplitude += share[k]
        age_s += age[k] / readings[k] / count
    for k in range(count):
        share[k] /= amplitude
    novelty = (device.walked_m - device.scanned_m[radio]) / work.map_settings.error_lasts_m
    novelty += (tick - device.scanned_tick[radio]) / work.map_settings.error_lasts_s
    sharpness = _SHARPNESS * settings.scan_weight[radio] * count / (count + settings.half_scan[radio])
    return MapScan(radio, emitter[:count], share[:count], amplitude, age_s, sharpness, min(novelty, 1.0) * (count > 0))


@kernel
def recent_emitters(device: Device, radio: int, tick: int) -> int:
    """Return how many emitters the radio's last scan had, or 0 if it is too old to vote on the floor."""
    return int(device.scanned_emitters[radio] * (tick - device.scanned_tick[radio] <= _RECENT_S))


@kernel
def fit_floor(scan: MapScan, floor: int, work: Workspace) -> float:
    """Fill the floor's cells of `work.maps` with the scan's log likelihood and posterior.

    Return ln of the likelihood summed over the floor's nodes under the prior, or NO_FIT if the floor has no map.
    """
    radio_map, maps = work.radio_map, work.maps
    first, end = radio_map.first_cell[floor], radio_map.first_cell[floor + 1]
    if first == end:
        return NO_FIT
    _fill_log_likelihood(scan, floor, work)
    field, log_posterior = maps.field[first:end], maps.log_posterior[first:end]
    away_m, log_area = radio_map.cells[2, first:end], radio_map.log_area[first:end]
    cost, half_m = f32(work.map_settings.away_cost), f32(work.map_settings.away_m)
    for i in range(len(field)):
        log_posterior[i] = field[i] + log_area[i] - cost * away_m[i] / (away_m[i] + half_m)
    return normalize(log_posterior, maps.posterior[first:end], maps.spare[first:end])[0]


@kernel
def _fill_log_likelihood(scan: MapScan, floor: int, work: Workspace) -> None:
    """Fill the floor's cells of `work.maps.field` with the scan's log likelihood.

    For shares s of a heard total A, and expected amplitudes m of total M, the deviance is Σ s ln(s A / m) - 1 + g ln(M
    / A) + (M / A)^(1 - g), where g is `free_gain`, or more for a weak scan away from the survey.
    """
    radio_map, settings = work.radio_map, work.map_settings
    first, end = radio_map.first_cell[floor], radio_map.first_cell[floor + 1]
    scan_term = 0.0
    for share in scan.share:
        scan_term += share * np.log(share * scan.amplitude)
    field = work.maps.field[first:end]
    field[:] = scan_term - 1
    for k, emitter in enumerate(scan.emitter):
        offset, start, cells = radio_map.spans[emitter, floor]
        part, levels = work.maps.field[start : start + cells], radio_map.levels[offset : offset + cells]
        share = f32(scan.share[k] * LEVEL_STEP)
        for i in range(cells):
            part[i] -= share * f32(levels[i])
    total, uncertainty = radio_map.total[scan.radio, first:end], radio_map.log_variance[scan.radio, first:end]
    per_amplitude, sharpness = f32(1 / scan.amplitude), f32(scan.sharpness)
    fixed_gain, shadowing = f32(1 - work.settings.free_gain), f32(settings.uncertainty_shadowing)
    widening, neutral = f32(settings.uncertainty_widening), f32(settings.neutral_misfit[scan.radio])
    shift, unshift = f32(_MOST_EXCESS), f32(np.exp(_MOST_EXCESS))
    for i in range(len(field)):
        excess = fast_log(total[i] * per_amplitude)
        penalized_share = (
            fixed_gain * max(f32(1) - shadowing * uncertainty[i], f32(0)) if excess > f32(0) else fixed_gain
        )
        missed = fast_exp(min(penalized_share * excess - shift, f32(0))) * unshift
        misfit = np.sqrt(max(field[i] + (f32(1) - penalized_share) * excess + missed, f32(0)) + f32(_LEAST_DEVIANCE))
        field[i] = sharpness * (neutral - misfit) * (f32(1) - widening * uncertainty[i])
