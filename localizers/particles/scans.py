"""How well each place on the radio map explains a scan.

A place's misfit is the Poisson deviance of the scan's amplitudes from those expected there, for a phone whose gain is
partly free: it counts what was missed as well as what was heard, and loud emitters most. A scan's errors share their
causes, so its likelihood is a low power of the misfit, however many emitters it has.
"""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, I32
from localizers.interface import Heard
from localizers.kernel import f32, kernel
from localizers.mapping.stored import LEVEL_STEP, LOUDEST_DB, RADIOS
from localizers.particles.cloud import largest
from localizers.particles.device import Device
from localizers.particles.workspace import Workspace
from localizers.vector_math import fast_exp, fast_log

NO_FIT = -1e4

_KNOWN_SHARE = 0.3
"""A floor is considered only if this share of a scan's amplitude is of emitters that are on its map."""
_MOST_EXCESS = 20.0
_LOG_MISFIT_RANGE = 1.5
_METRES_BETWEEN, _SECONDS_BETWEEN = 3.0, 6.0
"""Either makes a scan as good as one two seconds' walk after the last."""


class Scan(NamedTuple):
    radio: int
    emitter: I32
    share: F32
    """Of the amplitude of all."""
    amplitude: float
    age_s: float
    weight: float
    """The power of the misfit in the likelihood."""


@kernel
def gather_scan(device: Device, mapped: Heard, row: int, radio: int, tick: int, work: Workspace) -> Scan:
    """One radio's readings of this tick, one mean for each emitter."""
    first, end, link_of, settings = mapped.starts[row], mapped.starts[row + 1], work.maps.scans.link_of, work.settings
    emitter, sums = work.maps.scans.sources[radio], work.maps.scans.sums
    share, age, readings, count = sums[radio], sums[RADIOS], sums[RADIOS + 1], 0
    for i in range(first, end):
        one = mapped.source[i]
        if work.radio_map.radio[one] == radio:
            if link_of[one] < 0:
                link_of[one], emitter[count] = count, one
                share[count] = age[count] = readings[count] = 0
                count += 1
            share[link_of[one]] += mapped.rssi[i]
            age[link_of[one]] += mapped.age_s[i]
            readings[link_of[one]] += 1
    amplitude = age_s = 0.0
    for k in range(count):
        link_of[emitter[k]] = -1
        rssi = min(share[k] / readings[k] - device.map_gain_db[radio], LOUDEST_DB)
        share[k] = 10 ** ((rssi - work.radio_map.faint_db[radio]) / 20)
        amplitude += share[k]
        age_s += age[k] / readings[k] / count
    for k in range(count):
        share[k] /= amplitude
    novelty = (device.walked_m - device.scanned_m[radio]) / _METRES_BETWEEN
    novelty += (tick - device.scanned[radio]) / _SECONDS_BETWEEN
    weight = settings.scan_weight[radio] * count / (count + settings.half_scan[radio])
    return Scan(radio, emitter[:count], share[:count], amplitude, age_s, weight * min(novelty, settings.first_scan))


@kernel
def fit_floor(scan: Scan, floor: int, work: Workspace) -> float:
    """Put -ln(misfit / the usual one) in the floor's cells of `work.maps.field`. Returns the best, or NO_FIT.

    A poor fit is held less against places that the map knows little of, and so against a floor with a thin survey.
    """
    radio_map, settings = work.radio_map, work.settings
    first, end = radio_map.first_cell[floor], radio_map.first_cell[floor + 1]
    known = own = 0.0
    for k, emitter in enumerate(scan.emitter):
        known += scan.share[k] * (radio_map.spans[emitter, floor, 2] > 0)
        own += scan.share[k] * np.log(scan.share[k] * scan.amplitude)
    if known < _KNOWN_SHARE:
        return NO_FIT
    field, total = work.maps.field[first:end], radio_map.total[scan.radio, first:end]
    field[:] = own - 1 + settings.least_misfit[scan.radio]
    for k, emitter in enumerate(scan.emitter):
        offset, start, cells = radio_map.spans[emitter, floor]
        part, levels = work.maps.field[start : start + cells], radio_map.levels[offset : offset + cells]
        share = f32(scan.share[k] * LEVEL_STEP)
        for i in range(cells):
            part[i] -= share * f32(levels[i])
    floor_level, per_amplitude = f32(len(scan.emitter)), f32(1 / scan.amplitude)
    per_usual = f32(1 / settings.usual_misfit[scan.radio])
    free, steepness = f32(settings.free_gain), f32(settings.far_steepness)
    for i in range(len(field)):
        excess = fast_log((total[i] + floor_level) * per_amplitude)
        unexplained = fast_exp(min((f32(1) - free) * excess, f32(_MOST_EXCESS)) - f32(_MOST_EXCESS)) * f32(
            np.exp(_MOST_EXCESS)
        )
        field[i] = -fast_log(max(field[i] + free * excess + unexplained, f32(1e-3)) * per_usual)
    best, doubt = largest(field), radio_map.doubt[scan.radio, first:end]
    appeal = f32(-settings.unknown_appeal * min(max(float(best), -_LOG_MISFIT_RANGE), _LOG_MISFIT_RANGE))
    for i in range(len(field)):
        field[i] += appeal * doubt[i] - steepness * (field[i] - best) * (field[i] - best)
    return float(np.float64(largest(field)))
