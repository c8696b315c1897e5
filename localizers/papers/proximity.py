"""Dickinson and others, "Indoor Positioning of Shoppers Using a Network of Bluetooth Low Energy Beacons", sections
VII A and B: the nearest beacon, and a pair of beacons."""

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
from localizers.papers.ranging import RangingLinks, averaged, listen, on_floor, radio_variance


class SignalSettings(MethodSettings, frozen=True):
    """The best of the paper's table 1."""

    window_s: Positive = 3.0
    maximum: Switch = 1
    """Equation 4, or with 0 the average of equation 3."""
    alpha: Share = 0.25


class NearestSettings(SignalSettings, frozen=True):
    on_graph: Switch = 1
    """With 0, the anchor's own place, as in Hou and Arslan."""


class PairSettings(SignalSettings, frozen=True):
    maximum: Switch = 0
    alpha: Share = 0.75
    position_alpha: Share = 0.5
    """For one second."""


def signal_values(window: ReadingWindow, maximum: bool, alpha: float) -> F64:
    """For each source in order: its strongest reading (equation 4), or S = α r + (1 − α) S (equation 3)."""
    values: dict[int, float] = {}
    for source, rssi in zip(window.source.tolist(), window.rssi.tolist(), strict=True):
        before = values.get(source, rssi)
        values[source] = max(before, rssi) if maximum else alpha * rssi + (1 - alpha) * before
    return np.array([values[source] for source in sorted(values)])


def between(first: F64, second: F64, first_m: float, second_m: float) -> F64:
    """Equation 6."""
    return first + (second - first) * first_m / (first_m + second_m)


S = TypeVar("S", bound=SignalSettings)


class _Proximity(Method[S, DeviceState]):
    device_kind = DeviceState

    def links(self, device: DeviceState, now: DeviceTick) -> RangingLinks | None:
        """Strongest first."""
        listen(device, now.heard, now.t - self.settings.window_s, self.sources)
        window = on_floor(device.window, self.sources, device.floor)
        if not len(window.t):
            return None
        values = signal_values(window, bool(self.settings.maximum), self.settings.alpha)
        return averaged(window, self.sources)._replace(rssi=values).strongest(len(values))

    def fix(self, device: DeviceState, links: RangingLinks, place: F64) -> Fix:
        """The device is somewhere among the strongest three anchors, and less surely so where the links fit badly."""
        near = links.strongest(3)
        weights = near.ranges_m() ** -2
        spread = weights @ ((near.places - place) ** 2).sum(axis=1) / weights.sum()
        return Fix(device.floor, place[0], place[1], spread / 2 + radio_variance(links.strongest(), place))


class Nearest(_Proximity[NearestSettings]):
    settings_kind = NearestSettings
    grid: ClassVar = {"window_s": (1, 2, 3, 5), "maximum": (0, 1), "alpha": (0.1, 0.25, 0.5, 0.75)}

    def prepare(self) -> None:
        self.nodes = AnchorNodes(self.site, bool(self.settings.on_graph))

    def locate(self, device: DeviceState, now: DeviceTick) -> Fix | None:
        links = self.links(device, now)
        return None if links is None else self.fix(device, links, self.nodes.places[links.source[0]])


class BeaconPair(_Proximity[PairSettings]):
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
