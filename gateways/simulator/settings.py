"""The settings of the simulated radio and senders.

"The office" is a public data set of real readings. docs/understand/simulator.md says how values were measured in it.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from aisleway.errors import InputError

LIES = {
    "noise": "random RSSI of random anchors, 200 readings a second",
    "offset": "a real walk's readings, with a third of the anchors 15 dB too strong",
    "displaced": "a real walk's readings, with a third of the anchors as heard about 6 m away",
    "copy": "one scan from one place, repeated ten times a second",
}
"""The kinds of made-up readings that a lying device can send, each with its description."""

_POSITIVE = (
    *("exponent", "shadowing_length_m", "fading_length_m", "channel_dwell_s", "advert_interval_s"),
    *("scan_interval_s", "anchor_link_interval_s", "drift_period_s", "channels"),
)
"""The settings that must be above zero."""
_SIGNED = ("level_dbm", "sensitivity_dbm")
"""The only settings that may be negative."""
_SHARES = ("phone_share", "packet_loss", "quick_gateway_share", "trolley_phone_share")
"""The settings that are fractions from 0 to 1."""


@dataclass(frozen=True)
class SimulationSettings:
    """The parameters of a simulation's radio and senders. The defaults are for BLE. A bad value raises InputError."""

    phone_share: float = 0.0
    """The fraction of devices that are phones, which hear the anchors. The rest are tags, which the anchors hear."""
    anchor_links: bool = False
    """Whether gateways hear each other."""
    phone_links: bool = False
    """Whether phones hear each other."""
    imu_hz: float = 0.0
    """The rate at which a phone samples its motion sensors. With 0 it sends no motion."""
    trolley_phone_share: float = 0.0
    """The fraction of phones that ride on a trolley, and so feel no steps."""
    compass_error_deg: float = 7.0
    """The standard deviation of a phone's fixed heading error, and the amplitude of a second one that swings."""
    gateway_gain_db: float = 2.5
    """The standard deviation of an anchor's gain, which is drawn separately for receiving and for emitting.

    The office has 2.1 to 3.0.
    """
    drift: float = 0.0
    """The scale of the radio's change over the day: 0 for none, and 1 (or True) for the `drift_*` amplitudes."""

    level_dbm: float = -61.0
    """The RSSI at 1 m, as in the office."""
    exponent: float = 1.8
    """The path-loss exponent in open space.

    It lies between the office's 1.5 and free space's 2, so that it is not what a tracker would assume.
    """
    device_gain_db: float = 4.0
    """The standard deviation of a device's gain, which stands for its make, its battery and the pocket it is in."""
    shadowing_db: float = 3.3
    """The standard deviation of shadowing, a fixed map of strong and weak places per anchor, as in the office."""
    shadowing_length_m: float = 3.5
    """The distance at which the correlation of shadowing falls to 1/e, as in the office."""
    fading_db: float = 4.6
    """The standard deviation of multipath fading on one channel, as in the office.

    The fading stays the same while both ends stand still.
    """
    fading_length_m: float = 0.1
    """The distance that either end must move for the fading to be drawn again, which is about one wavelength."""
    channel_dwell_s: float = 0.8
    """How long a receiver listens on each of the `channels` in turn."""
    jitter_db: float = 0.3
    """The standard deviation of the noise on one channel at rest. With rounding it gives the office's 0.4 dB."""
    obstacle_db_per_m: float = 7.5
    """The loss per metre inside an obstacle, which makes about 10 dB straight through a shelf.

    It is chosen to give the store the standard load of about 12 readings per device per second.
    """
    wall_db: float = 4.0
    """The loss through each wall, as for a light inner wall."""
    floor_db: float = 18.0
    """The loss through each floor, as for a concrete slab."""
    floor_height_m: float = 4.0
    """The vertical distance from one floor to the next."""
    device_height_m: float = 1.0
    """The height of every device above its floor, as in a hand or on a trolley."""
    anchor_height_m: float = 2.0
    """The height of an anchor that has no z."""
    sensitivity_dbm: float = -92.0
    """The weakest RSSI that is heard. Only 1% of the office's readings are weaker."""
    packet_loss: float = 0.14
    """The fraction of adverts that a receiver misses at any RSSI. The office hears 1.9 of 2.2 a second."""

    advert_interval_s: float = 1.0
    """The time between two adverts of a tag, beacon or phone, or two Wi-Fi readings of one access point."""
    scan_interval_s: float = 1.0
    """The time between two scan messages of a receiver."""
    quick_gateway_share: float = 0.5
    """The fraction of gateways that send their scans at half of `scan_interval_s`."""
    latency_s: float = 0.05
    """The longest time that a message takes to reach the broker."""
    anchor_link_interval_s: float = 5.0
    """The time between two readings on a link between gateways."""
    phone_link_range_m: float = 15.0
    """The greatest distance at which a phone reports another phone, which keeps a crowd's messages small."""

    drift_level_db: float = 4.0
    """The amplitude of the drift in the whole site's RSSI, as crowds and stock would cause it."""
    drift_exponent: float = 0.3
    """The amplitude of the drift in the path-loss exponent."""
    drift_gain_db: float = 3.0
    """The amplitude of the drift in each anchor's gain, which oscillates three times a period at its own phase."""
    drift_period_s: float = 86_400.0
    """The period of the drift in the site's RSSI and exponent."""

    wifi: bool = False
    """Whether scans are marked as Wi-Fi. `wifi_settings` sets this together with Wi-Fi's levels, noise and rate."""
    channels: int = 3
    """The number of channels that a link hops between, each with its own fading. BLE advertises on three."""

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = getattr(self, name)
            if not math.isfinite(value):
                raise InputError(f"{name} must be a number, not {value}")
            if name in _POSITIVE and value <= 0:
                raise InputError(f"{name} must be above zero, not {value:g}")
            if name in _SHARES and not 0 <= value <= 1:
                raise InputError(f"{name} must be from 0 to 1, not {value:g}")
            if name not in _SIGNED and value < 0:
                raise InputError(f"{name} cannot be negative, as {value:g} is")
        if self.drift * self.drift_exponent >= self.exponent:
            raise InputError(f"a drift of {self.drift:g} would make signals grow with distance")
        if self.channels % 1:
            raise InputError(f"channels must be a whole number, not {self.channels:g}")
        if self.wifi and self.phone_links:
            raise InputError("phones hear each other by Bluetooth, so phone links cannot be simulated with Wi-Fi")


_WIFI = SimulationSettings(
    wifi=True,
    phone_share=1.0,
    level_dbm=-40.0,  # The canteen has -42 and the car park -38.
    exponent=2.5,  # The median of the three buildings' 1.9, 2.5 and 3.4.
    shadowing_db=4.9,  # With fading and jitter, this gives the 5.6 dB residual of the canteen and the car park.
    fading_db=2.0,  # A channel of 20 MHz averages out most of the multipath that Bluetooth's 2 MHz shows.
    jitter_db=1.8,  # The spread from one reading to the next.
    channels=1,  # An access point keeps to its channel.
    advert_interval_s=0.3,  # The time between two scans in those buildings.
)
"""The defaults for Wi-Fi, from public recordings in a canteen, a car park and a conference hall."""


def wifi_settings(**changes: Any) -> SimulationSettings:
    """Return settings in which the anchors are access points that phones scan, as measured in three real buildings."""
    return replace(_WIFI, **changes)
