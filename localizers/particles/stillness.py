"""Tell from RSSI alone that a device stands.

A move of one wavelength draws a link's multipath anew. At rest, its readings only hop between one value for each of
the three advertising channels. So the share of readings that repeat a recent value is about 0.3 on the move and 0.8 at
rest. It only shifts the odds of stopping and starting: a busy room hides it. A sender that averages would feign it,
so its readings are left out.
"""

from aisleway.arrays import I8, Bool
from localizers.interface import Heard
from localizers.kernel import kernel
from localizers.particles.device import REMEMBERED_LINKS, REMEMBERED_VALUES, Device
from localizers.particles.settings import TrackerSettings

_MOVING_SHARE, _STANDING_SHARE = 0.45, 0.65
_AVERAGED_READINGS = 20


@kernel
def count_repeats(device: Device, heard: Heard, row: int, trusted: Bool, recent_rssi: I8) -> None:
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
def stillness(device: Device) -> float:
    """From 0, where nothing says that the device stands, to 1."""
    return float(min(max((device.repeat_share - _MOVING_SHARE) / (_STANDING_SHARE - _MOVING_SHARE), 0.0), 1.0))


@kernel
def steady(device: Device, x: float, y: float, variance: float, settings: TrackerSettings) -> tuple[float, float]:
    """Go from the place last reported toward a new estimate: all the way if it is far, hardly at all if the change is
    small beside the cloud's own spread."""
    slack = settings.slack + stillness(device) * settings.frozen_slack
    change2 = (x - device.x) ** 2 + (y - device.y) ** 2
    share = change2 / (change2 + slack**2 * variance + 1e-9)
    return float(device.x + share * (x - device.x)), float(device.y + share * (y - device.y))
