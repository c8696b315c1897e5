"""The `nearest` and `beacon-pair` methods, which place a device by its strongest anchors.

They follow sections VII A and B of Dickinson and others, "Indoor Positioning of Shoppers Using a Network of Bluetooth
Low Energy Beacons".
"""

from typing import ClassVar, TypeVar

import numpy as np

from aisleway.arrays import F64
from localizers.papers.aisles import AnchorNodes
from localizers.papers.method import (
    DeviceState,
    DeviceTick,
    Fix,
    Method,
    MethodSettings,
    Positive,
    ReadingWindow,
    Share,
    Switch,
)
from localizers.papers.ranging import RangingLinks, mean_links, on_floor, radio_variance, update_window


class SignalSettings(MethodSettings, frozen=True):
    """The settings that reduce a window to one RSSI per anchor. The defaults are the best of the paper's table 1."""

    window_s: Positive = 3.0
    maximum: Switch = 1
    """Whether to use the window's strongest reading (equation 4) or, with 0, its exponential average (equation 3)."""
    alpha: Share = 0.25


class NearestSettings(SignalSettings, frozen=True):
    """The settings of the `nearest` method."""

    on_graph: Switch = 1
    """Whether to give the aisle node beside the anchor or, with 0, the anchor's own place, as in Hou and Arslan."""


class PairSettings(SignalSettings, frozen=True):
    """The settings of the `beacon-pair` method."""

    maximum: Switch = 0
    alpha: Share = 0.75
    position_alpha: Share = 0.5
    """The weight of a new position in the exponential average of positions, for an update after one second."""


def signal_values(window: ReadingWindow, maximum: bool, alpha: float) -> F64:
    """Return one RSSI per source, in order: its strongest (equation 4), or S = α r + (1 − α) S (equation 3)."""
    values: dict[int, float] = {}
    for source, rssi in zip(window.source.tolist(), window.rssi.tolist(), strict=True):
        before = values.get(source, rssi)
        values[source] = max(before, rssi) if maximum else alpha * rssi + (1 - alpha) * before
    return np.array([values[source] for source in sorted(values)])


def between(first: F64, second: F64, first_m: float, second_m: float) -> F64:
    """Return the point that divides the line between two nodes in the ratio of their ranges (equation 6)."""
    return first + (second - first) * first_m / (first_m + second_m)


S = TypeVar("S", bound=SignalSettings)


class _Proximity(Method[S, DeviceState]):
    """The base class of both methods, which ranks the anchors and estimates the variance."""

    device_kind = DeviceState

    def links(self, device: DeviceState, now: DeviceTick) -> RangingLinks | None:
        """Update the device's window, and return its links on its floor, strongest first, or None if it has none."""
        update_window(device, now.heard, now.t - self.settings.window_s, self.sources)
        window = on_floor(device.window, self.sources, device.floor)
        if not len(window.t):
            return None
        values = signal_values(window, bool(self.settings.maximum), self.settings.alpha)
        return mean_links(window, self.sources)._replace(rssi=values).strongest(len(values))

    def fix(self, device: DeviceState, links: RangingLinks, place: F64) -> Fix:
        """Return a fix at `place`.

        Its variance grows with the distance to the three strongest anchors, and with how badly the links fit.
        """
        near = links.strongest(3)
        weights = near.ranges_m() ** -2
        spread = weights @ ((near.places - place) ** 2).sum(axis=1) / weights.sum()
        return Fix(device.floor, place[0], place[1], spread / 2 + radio_variance(links.strongest(), place))


class Nearest(_Proximity[NearestSettings]):
    """Locates a device beside its strongest anchor."""

    settings_kind = NearestSettings
    grid: ClassVar = {"window_s": (1, 2, 3, 5), "maximum": (0, 1), "alpha": (0.1, 0.25, 0.5, 0.75)}

    def prepare(self) -> None:
        self.nodes = AnchorNodes(self.site, bool(self.settings.on_graph))

    def locate(self, device: DeviceState, now: DeviceTick) -> Fix | None:
        links = self.links(device, now)
        return None if links is None else self.fix(device, links, self.nodes.places[links.source[0]])


class BeaconPair(_Proximity[PairSettings]):
    """Locates a device between its strongest anchor and the next strongest in the same aisle."""

    settings_kind = PairSettings
    grid: ClassVar = {**Nearest.grid, "position_alpha": (0.25, 0.5, 0.75, 1)}

    def prepare(self) -> None:
        self.nodes = AnchorNodes(self.site)
        self.nodes.require_aisles(self.name, self.site)

    def locate(self, device: DeviceState, now: DeviceTick) -> Fix | None:
        if (links := self.links(device, now)) is None:
            return None
        nodes, aisle, ranges = self.nodes.places[links.source], self.nodes.aisle[links.source], links.ranges_m()
        targets = []
        for first in np.flatnonzero(links.rssi == links.rssi[0]):
            second = next((other for other in np.flatnonzero(aisle == aisle[first]) if other != first), first)
            targets.append(between(nodes[first], nodes[second], ranges[first], ranges[second]))
        place = np.mean(targets, axis=0)
        if device.fix and device.fix.floor == device.floor:
            place += (1 - self.settings.position_alpha) ** now.seconds * (np.array(device.fix[1:3]) - place)
        return self.fix(device, links, place)
