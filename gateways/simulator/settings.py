"""Every constant of the simulated radio and senders. docs/understand/simulator.md says how the measured ones were measured."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from aisleway.errors import InputError

_POSITIVE = (
    *("exponent", "shadowing_length_m", "fading_length_m", "channel_dwell_s", "advert_interval_s"),
    *("scan_interval_s", "anchor_link_interval_s", "drift_period_s", "channels"),
)
_SIGNED = ("level_dbm", "sensitivity_dbm")
_SHARES = ("phone_share", "packet_loss", "quick_gateway_share", "trolley_phone_share")


@dataclass(frozen=True)
class SimulationSettings:
    phone_share: float = 0.0
    """The share of devices that are phones, which hear the anchors. The others are tags, which the anchors hear."""
    anchor_links: bool = False
    """Gateways hear each other."""
    phone_links: bool = False
    """Phones hear each other."""
    imu_hz: float = 0.0
    """How often a phone samples its motion sensors. With 0 it sends none."""
    trolley_phone_share: float = 0.0
    """The share of those phones that ride on a trolley, and so feel no steps."""
    compass_error_deg: float = 7.0
    """The spread of a phone's lasting error of heading, and the amplitude of a further one that wanders."""
    gateway_gain_db: float = 2.5
    """The spread of an anchor's gain, drawn apart as receiver and as emitter. The office has 2.1 to 3.0."""
    drift: float = 0.0
    """How strongly the radio changes over the day: 1 (or True) gives the three amplitudes below."""

    level_dbm: float = -61.0
    """RSSI at 1 m, as in the office."""
    exponent: float = 1.8
    """In open space. Between the office's 1.5 and free space's 2, and so not what a tracker would assume."""
    device_gain_db: float = 4.0
    """The spread of a device's gain: its make, its battery, the pocket that it is in."""
    shadowing_db: float = 3.3
    """The spread of an anchor's own map of strong and weak places, as in the office."""
    shadowing_length_m: float = 3.5
    """The distance at which that map's correlation falls to 1/e, as in the office."""
    fading_db: float = 4.6
    """The spread of multipath fading on one channel, as in the office. It is frozen while both ends stand."""
    fading_length_m: float = 0.1
    """A move of about one wavelength draws the fading anew."""
    channel_dwell_s: float = 0.8
    """A receiver listens this long on each of the `channels` in turn."""
    jitter_db: float = 0.3
    """What is left of the noise on one channel at rest. With rounding it gives the office's 0.4 dB."""
    obstacle_db_per_m: float = 7.5
    """About 10 dB straight through a shelf, which gives the store its standard load."""
    wall_db: float = 4.0
    """A light inner wall."""
    floor_db: float = 18.0
    """A concrete slab."""
    floor_height_m: float = 4.0
    device_height_m: float = 1.0
    """In a hand or on a trolley."""
    anchor_height_m: float = 2.0
    """For an anchor that has no z."""
    sensitivity_dbm: float = -92.0
    """Nothing weaker is heard. Only 1% of the office's readings are weaker."""
    packet_loss: float = 0.14
    """The share of adverts that a receiver misses at any strength: the office hears 1.9 of 2.2 a second."""

    advert_interval_s: float = 1.0
    """Of tags, beacons and phones."""
    scan_interval_s: float = 1.0
    """A receiver sends what it has heard this often."""
    quick_gateway_share: float = 0.5
    """The share of gateways that send twice as often as that."""
    latency_s: float = 0.05
    """A message takes up to this long to arrive."""
    anchor_link_interval_s: float = 5.0
    """A gateway reports each other gateway this often."""
    phone_link_range_m: float = 15.0
    """Phones report no phone beyond this, which keeps a crowd's messages small."""

    drift_level_db: float = 4.0
    """Crowds and stock move the whole site's level by up to this much either way."""
    drift_exponent: float = 0.3
    drift_gain_db: float = 3.0
    """Each anchor's gain swings by up to this much, three times a period, at its own phase."""
    drift_period_s: float = 86_400.0

    wifi: bool = False
    """Scans say that their radio is Wi-Fi. `wifi_settings` sets this together with Wi-Fi's levels, noise and pace."""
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
    exponent=2.5,  # The middle one of the three buildings' 1.9, 2.5 and 3.4.
    shadowing_db=4.9,  # With the next two, this gives the 5.6 dB that a line leaves in the canteen and the car park.
    fading_db=2.0,  # A channel of 20 MHz averages out most of the multipath that Bluetooth's 2 MHz shows.
    jitter_db=1.8,  # The spread from one reading to the next.
    channels=1,  # An access point keeps to its channel.
    advert_interval_s=0.3,  # The time between two scans in those buildings.
)


def wifi_settings(**changes: Any) -> SimulationSettings:
    """Make settings in which the anchors are access points that phones scan, as measured in three real buildings."""
    return replace(_WIFI, **changes)
