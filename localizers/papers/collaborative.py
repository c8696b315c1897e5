"""The `collaborative` method: a particle filter on steps, walls, ranges to anchors and encounters.

It follows section IV of Qiu, Lin and Tseng, "BLE-based Collaborative Indoor Localization with Adaptive Multi-lateration
and Mobile Encountering". Their regression and their detection of encounters are in the site stage, which every method
shares.
"""

from typing import ClassVar

import numpy as np
from msgspec import field
from msgspec.structs import replace

from aisleway.arrays import F64
from localizers.calibration.correction import Corrector
from localizers.free_space import build_free_space
from localizers.interface import RADIUS_PER_SPREAD, Correction
from localizers.papers.clouds import WalkableArea, centre, normalized, resample
from localizers.papers.method import (
    STANDING_M,
    Count,
    DeviceState,
    DeviceTick,
    Fix,
    Method,
    MethodSettings,
    Positive,
    Switch,
    step_variances,
)
from localizers.papers.ranging import RangingLinks, mean_links, multilaterate, on_floor, radio_variance, update_window

_LOST_SIGMAS = 4.0


class CollaborativeSettings(MethodSettings, frozen=True):
    """The settings of the `collaborative` method. The paper gives a value only for `near_m`."""

    particles: Count = 1000
    window_s: Positive = 3.0
    near_m: Positive = 3.0
    step_noise_m: Positive = 0.25
    lateration_m: Positive = 3.0
    encounter_m: Positive = 1.5
    own_lines: Switch = 1
    """Whether each anchor is ranged by its own path-loss line.

    With 0, all use the median of the lines, which stands for the paper's global line.
    """


class CollaborativeState(DeviceState):
    """One device's state in the `collaborative` method, which adds its particles."""

    points: F64 = field(default_factory=lambda: np.empty((0, 2)))


def lateration_log_weight(points: F64, place: F64, sigma_m: float) -> F64:
    """Return each particle's log weight for its distance from the multilaterated position (equation 3)."""
    return np.asarray(-((points - place) ** 2).sum(axis=1) / (2 * sigma_m**2))


def encounter_log_weight(points: F64, other: F64, other_spread_m: float, distance_m: float, sigma_m: float) -> F64:
    """Return each particle's log weight for being `distance_m` from another device (equation 4)."""
    return np.asarray(-((np.hypot(*(points - other).T) - distance_m) ** 2) / (2 * (other_spread_m + sigma_m) ** 2))


class Collaborative(Method[CollaborativeSettings, CollaborativeState]):
    """Locates a device with particles that follow its steps, and are weighed by anchors and by encounters."""

    settings_kind, device_kind, needs_steps = CollaborativeSettings, CollaborativeState, True
    grid: ClassVar = {"near_m": (1, 2, 3), "step_noise_m": (0.1, 0.25, 0.5), "lateration_m": (2, 3, 5, 8)}

    def prepare(self) -> None:
        space = build_free_space(self.site, self.model)
        self._areas = {floor: WalkableArea(space, floor) for floor in set(self.sources.floor.tolist())}
        self._corrector = Corrector(self.model, space)

    def correct(self, correction: Correction) -> None:
        self.sources = sources = self._corrector.corrected(replace(correction, obstacle_db_per_m=0.0))
        if not self.settings.own_lines:
            sources.level_db[:], sources.exponent[:] = np.median(sources.level_db, axis=0), np.median(sources.exponent)

    def locate(self, device: CollaborativeState, now: DeviceTick) -> Fix | None:
        settings, random = self.settings, now.random
        is_new = update_window(device, now.heard, now.t - settings.window_s, self.sources)
        if device.floor < 0:
            return None
        area = self._areas[device.floor]
        points = area.anywhere(settings.particles, random) if is_new else device.points
        moves, lengths = self.moves(now, device.floor)
        noises_m = np.sqrt(step_variances(moves, lengths, settings.step_noise_m))
        for move, noise_m in list(zip(moves, noises_m, strict=True)) or [(np.zeros(2), STANDING_M)]:
            moved = points + move + random.normal(0, noise_m, points.shape)
            clear = area.is_clear(points, moved)
            # If a wall stops them all, it is the plan or the cloud that is wrong, and the wall must not trap it.
            points = moved[resample(clear / clear.sum(), random)] if clear.any() else moved
        links = mean_links(on_floor(device.window, self.sources, device.floor), self.sources).strongest()
        log_weights = np.zeros(len(points))
        if len(now.heard.t) and len(links.source):
            points, log_weights = self._weigh_by_ranges(points, links, random)
        x, y, accuracy, distance_m = now.partner.tolist()
        if accuracy:
            spread_m = accuracy / RADIUS_PER_SPREAD
            log_weights += encounter_log_weight(points, np.array((x, y)), spread_m, distance_m, settings.encounter_m)
        weights = normalized(log_weights)
        device.points = points[resample(weights, random)]
        place, variance = centre(points, weights)
        lasting = radio_variance(links, place) if len(links.source) else 0.0
        return Fix(device.floor, place[0], place[1], variance + lasting)

    def _weigh_by_ranges(self, points: F64, links: RangingLinks, random: np.random.Generator) -> tuple[F64, F64]:
        """Return the particles and their log weights, by proximity if an anchor is near and otherwise by
        multilateration.

        If the readings rule out every particle, new ones are drawn.
        """
        near_m, sigma_m, ranges = self.settings.near_m, self.settings.lateration_m, links.ranges_m()
        if ranges.min() <= near_m:
            anchor = links.places[ranges.argmin()]
            if (near := np.hypot(*(points - anchor).T) <= near_m).any():
                return points, np.where(near, 0.0, -np.inf)
            return random.normal(anchor, near_m / 3, points.shape), np.zeros(len(points))
        place = multilaterate(links)
        log_weights = lateration_log_weight(points, place, sigma_m)
        if log_weights.max() < -(_LOST_SIGMAS**2) / 2:
            return random.normal(place, sigma_m, points.shape), np.zeros(len(points))
        return points, log_weights
