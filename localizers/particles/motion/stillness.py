"""Motion detection from RSSI alone: how much a device moves, and so how long its links' errors last.

The first sign is drift. As a device moves, a link's recent mean parts from its older one, and new readings side with
the recent one. Drift is the covariance of those two differences. It is 0 for any noise that is new each second, and
grows with the speed.

The second sign is repeats. A move of one wavelength draws a link's multipath anew, but at rest its readings only hop
between one value for each of the three advertising channels. So the share of readings that repeat a recent value is
about 0.3 on the move and 0.8 at rest. That shows sooner than drift, but a busy room hides it. A sender that averages
would mimic it, so its readings are left out.
"""

import numpy as np

from aisleway.arrays import F32, I8, Bool
from localizers.interface import TickReadings
from localizers.kernel import f32, kernel
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.device import FAST, FAST_COUNT, LAST, REMEMBERED_VALUES, SLOW, SLOW_COUNT, Device
from localizers.particles.state.links import REMEMBERED_LINKS, Links

_MOVING_SHARE, _STANDING_SHARE = 0.45, 0.65
"""The shares of repeated readings between which `stillness` rises from 0 to 1."""
_CREEPING_SHARE, _FROZEN_SHARE = 0.76, 0.84
"""The shares of repeated readings between which repeats alone raise `standing` from 0 to 1."""
_AVERAGED_READINGS = 20
_FAST_FADING, _SLOW_FADING, _DRIFT_FADING = 0.6, 0.93, 0.8
"""The forgetting factors of a link's recent and older means, per tick with readings, and of drift, per second."""
_ASSUMED_LINKS = 2.0
"""The weight, in links, of the prior that a device walks. It holds until the device's own links say otherwise."""
_LINKS_TO_SLOW = 8.0
"""The number of recent links that it takes to slow the particles to half their speed."""


@kernel
def count_repeats(device: Device, heard: TickReadings, row: int, trusted: Bool, recent_rssi: I8) -> None:
    """Update `device.repeat_share` and each link's recent values with this tick's readings."""
    first, end = heard.starts[row], heard.starts[row + 1]
    repeats = counted = 0
    for i in range(first, end):
        if heard.filtered[i] or not trusted[heard.source[i]]:
            continue
        counted += 1
        recent, value = recent_rssi[heard.source[i] % REMEMBERED_LINKS], int(heard.rssi[i])
        repeated = recent[0] == value
        for j in range(REMEMBERED_VALUES - 1):
            recent[j] = recent[j + 1]
            repeated |= recent[j] == value
        recent[REMEMBERED_VALUES - 1] = value
        repeats += repeated
    device.repeat_share += (repeats - counted * device.repeat_share) / (counted + _AVERAGED_READINGS)


@kernel
def decay_drift(device: Device, tick: int) -> None:
    """Let the evidence of drift fade with time, so that a device that goes unheard is again taken to walk."""
    left = _DRIFT_FADING ** np.float64(min(tick - device.tick, 100))
    device.drift_sum, device.drift_links = device.drift_sum * left, device.drift_links * left


@kernel
def measure_drift(device: Device, links: Links, memory: F32) -> None:
    """Add this tick's links to the device's drift, and update each link's fast and slow means.

    Both means leave out a link's last reading, which may share a channel with its new one.
    """
    for entry in range(REMEMBERED_LINKS):
        memory[FAST_COUNT, entry] *= f32(_FAST_FADING)
        memory[SLOW_COUNT, entry] *= f32(_SLOW_FADING)
    for k, entry in enumerate(links.entry):
        if memory[SLOW_COUNT, entry] > 1:
            device.drift_sum += (links.rssi[k] - memory[SLOW, entry]) * (memory[FAST, entry] - memory[SLOW, entry])
            device.drift_links += 1
        if memory[LAST, entry]:
            for mean, count in ((FAST, FAST_COUNT), (SLOW, SLOW_COUNT)):
                memory[count, entry] += 1
                memory[mean, entry] += (memory[LAST, entry] - memory[mean, entry]) / memory[count, entry]
        memory[LAST, entry] = links.rssi[k]


@kernel
def drift(device: Device, settings: TrackerSettings) -> float:
    """Return the drift in dB². It is about 0 for a device that stands."""
    assumed = _ASSUMED_LINKS * settings.walking_drift_db2
    return float(max((device.drift_sum + assumed) / (device.drift_links + _ASSUMED_LINKS), 0.0))


@kernel
def activity(device: Device, settings: TrackerSettings) -> float:
    """Return the share of their speed at which the particles move, which is 1 unless the links hardly drift."""
    # A few links show no drift by chance, so it takes many to slow the particles much.
    least = _LINKS_TO_SLOW / (device.drift_links + _LINKS_TO_SLOW)
    return float(min(max(np.sqrt(drift(device, settings) / settings.walking_drift_db2), least), 1.0))


@kernel
def _maturity(device: Device, settings: TrackerSettings) -> float:
    """Return a factor that rises from 0 to 1 with the cloud's age, since a new device may well be standing."""
    age_s = device.tick - device.placed_tick
    return float(age_s / (age_s + settings.settling_s))


@kernel
def walking(device: Device, settings: TrackerSettings) -> float:
    """Return the confidence, from 0 to 1, that the device is moving, however slowly."""
    return min(drift(device, settings) / settings.creeping_drift_db2, 1.0) * _maturity(device, settings)


@kernel
def standing(device: Device, settings: TrackerSettings) -> float:
    """Return the confidence, from 0 to 1, that the device stands.

    Hopping between channels can mimic a slight drift, so more repeats than a creeping device has also count.
    """
    frozen = min((device.repeat_share - _CREEPING_SHARE) / (_FROZEN_SHARE - _CREEPING_SHARE), 1.0)
    return float(max(1 - walking(device, settings), frozen))


@kernel
def decorrelate(device: Device, is_mapped: bool, settings: TrackerSettings) -> None:
    """Add to `device.decorrelation` how far the links' errors have decorrelated since the device was last heard."""
    seconds = device.tick - device.heard_tick
    per_db2 = settings.surveyed_decorrelation_per_db2 if is_mapped else settings.decorrelation_per_db2
    most = settings.max_decorrelation_per_s * seconds
    # Drift is measured from one reading to the next, but what is only assumed of it is for each second.
    assumed = _ASSUMED_LINKS / (device.drift_links + _ASSUMED_LINKS)
    moved = min(per_db2 * drift(device, settings) * (1 + (seconds - 1) * assumed), most)
    moved *= (1 - stillness(device)) * _maturity(device, settings)
    device.decorrelation += (
        most if device.last_step_tick > device.heard_tick else moved
    ) + seconds / settings.shadowing_lasts_s
    device.heard_tick = device.tick


@kernel
def stillness(device: Device) -> float:
    """Return how strongly repeats say that the device stands, from 0 to 1."""
    return float(min(max((device.repeat_share - _MOVING_SHARE) / (_STANDING_SHARE - _MOVING_SHARE), 0.0), 1.0))


@kernel
def suppress_jitter(
    device: Device, x: float, y: float, variance: float, settings: TrackerSettings
) -> tuple[float, float]:
    """Return the position to report, which lies between the last reported one and the new estimate (x, y).

    It is the new estimate if the device moves or the change is large. It hardly changes if the device stands and the
    change is small beside the cloud's spread.
    """
    slack = stillness(device) * settings.frozen_slack
    change2 = (x - device.x) ** 2 + (y - device.y) ** 2
    share = change2 / (change2 + slack**2 * variance + 1e-9)
    return float(device.x + share * (x - device.x)), float(device.y + share * (y - device.y))
