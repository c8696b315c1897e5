"""The `graph-filter` method, from section VII C of Dickinson and others: a particle filter on the aisle graph."""

from typing import ClassVar

import numpy as np
from msgspec import field

from aisleway.arrays import F64, I64, Bool
from localizers.papers.aisles import Aisles, AnchorNodes
from localizers.papers.clouds import centre, gaussian_log, normalized, resample
from localizers.papers.method import Count, DeviceState, DeviceTick, Fix, Method, MethodSettings, Positive
from localizers.papers.ranging import (
    RangingLinks,
    expected_rssi,
    links_per_reading,
    mean_links,
    on_floor,
    radio_variance,
    update_window,
)

_MAX_READINGS_PER_TICK = 16
"""How many of a tick's strongest readings are used. The paper's phone heard about as many a second."""
_REACH_M = 16.0
"""The radius around the strongest anchor in which particles start, and start again when none is left in it.

The circle has the area of the paper's site, 800 m².
"""
_LONGEST_GAP_S = 5.0


class GraphSettings(MethodSettings, frozen=True):
    """The settings of the `graph-filter` method, with defaults from the paper's table 1."""

    particles: Count = 500
    same_aisle_db: Positive = 4.0
    other_aisle_db: Positive = 6.0
    other_exponent_ratio: Positive = 1.3
    """The ratio of the path-loss exponent in other aisles to that in the anchor's own.

    The paper's exponents are 1.3 and 1.0. Here the exponent in the anchor's own aisle is the radio model's.
    """
    speed_change_m_s: Positive = 2.5
    max_speed_m_s: Positive = 4.0


class GraphState(DeviceState):
    """One device's particles in the `graph-filter` method, each with an edge, a distance along it and a speed."""

    edge: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    along_m: F64 = field(default_factory=lambda: np.empty(0))
    speed_m_s: F64 = field(default_factory=lambda: np.empty(0))
    moved_at: float = 0.0


def reading_log_likelihood(link: RangingLinks, places: F64, same_aisle: Bool, settings: GraphSettings) -> F64:
    """Return the log likelihood of one reading at each place (equations 1 and 8)."""
    exponent = link.exponent * np.where(same_aisle, 1.0, settings.other_exponent_ratio)
    misfit = link.rssi - expected_rssi(link.level_db, exponent, link.distances_m(places)[:, 0])
    return gaussian_log(misfit, np.where(same_aisle, settings.same_aisle_db, settings.other_aisle_db))


class GraphFilter(Method[GraphSettings, GraphState]):
    """Locates a device with particles that move along the aisles, and are resampled after each reading."""

    settings_kind, device_kind = GraphSettings, GraphState
    grid: ClassVar = {
        "same_aisle_db": (4, 6, 9),
        "other_aisle_db": (4, 6, 9),
        "other_exponent_ratio": (1, 1.3, 1.8),
        "speed_change_m_s": (0.5, 1, 2.5),
        "max_speed_m_s": (1.5, 2.5, 4),
    }

    def prepare(self) -> None:
        self.nodes = AnchorNodes(self.site)
        self.nodes.require_aisles(self.name, self.site)

    def locate(self, device: GraphState, now: DeviceTick) -> Fix | None:
        if update_window(device, now.heard, now.t - _LONGEST_GAP_S, self.sources):
            device.edge = device.edge[:0]
        heard = on_floor(now.heard, self.sources, device.floor)
        if not len(heard.t):
            return None
        heard = heard.take(np.sort(np.argsort(-heard.rssi, kind="stable")[:_MAX_READINGS_PER_TICK]))
        graph, readings = self.nodes.graphs[device.floor], links_per_reading(heard, self.sources)
        links = mean_links(on_floor(device.window.joined(heard), self.sources, device.floor), self.sources).strongest()
        node = self.nodes.places[links.source[0]]
        if not len(device.edge) or np.hypot(*(graph.places(device.edge, device.along_m) - node).T).min() > _REACH_M:
            self._scatter(device, graph, node, now.random)
            device.moved_at = float(heard.t[0])
        for i, t in enumerate(heard.t.tolist()):
            self._move(device, graph, t, now.random)
            same = graph.aisle[device.edge] == self.nodes.aisle[heard.source[i]]
            places = graph.places(device.edge, device.along_m)
            weights = normalized(reading_log_likelihood(readings.take(slice(i, i + 1)), places, same, self.settings))
            kept = resample(weights, now.random)
            device.edge, device.along_m = device.edge[kept], device.along_m[kept]
            device.speed_m_s = device.speed_m_s[kept]
        place, variance = centre(places, weights)
        return Fix(device.floor, place[0], place[1], variance + radio_variance(links, place))

    def _scatter(self, device: GraphState, graph: Aisles, node: F64, random: np.random.Generator) -> None:
        count, lengths = self.settings.particles, graph.length_m * (np.hypot(*(graph.origins - node).T) < _REACH_M)
        device.edge = random.choice(len(lengths), count, p=lengths / lengths.sum())
        device.along_m = random.random(count) * graph.length_m[device.edge]
        device.speed_m_s = random.random(count) * self.settings.max_speed_m_s

    def _move(self, device: GraphState, graph: Aisles, t: float, random: np.random.Generator) -> None:
        """Move the particles on to time `t` by equation 7, adding the previous position, which the paper omits.

        A particle whose speed falls below 0 turns round.
        """
        seconds, device.moved_at = min(max(t - device.moved_at, 0.0), _LONGEST_GAP_S), max(t, device.moved_at)
        speed = device.speed_m_s + self.settings.speed_change_m_s * random.uniform(-1, 1, len(device.edge))
        device.speed_m_s = np.minimum(np.abs(speed), self.settings.max_speed_m_s)
        along_m = np.where(speed < 0, graph.length_m[device.edge] - device.along_m, device.along_m)
        device.edge, device.along_m = device.edge ^ (speed < 0), along_m + device.speed_m_s * seconds
        graph.advance(device.edge, device.along_m, random)
