"""The `markov-grid` and `mcl` methods, which hold the same belief on a grid and as particles.

They follow sections II and III of Hou and Arslan, "Monte Carlo Localization Algorithm for Indoor Positioning using
Bluetooth Low Energy Devices".
"""

from typing import ClassVar, TypeVar

import numpy as np
from msgspec import field
from scipy import ndimage

from aisleway.arrays import F32, F64, Bool
from localizers.free_space import build_free_space
from localizers.papers.clouds import WalkableArea, centre, gaussian_log, normalized, resample
from localizers.papers.method import (
    STANDING_M,
    WALKING_M_S,
    Count,
    DeviceState,
    DeviceTick,
    Fix,
    Method,
    MethodSettings,
    Positive,
    ReadingWindow,
    Share,
    step_variances,
)
from localizers.papers.ranging import RangingLinks, mean_links, on_floor, radio_variance, update_window

_SIGHT_WINDOW_S = 5.0
_LEAST_READINGS = 4
_MAX_CELLS = 40_000
_LOST_SHARE = 1e-4
"""The fraction of a grid's belief that is spread evenly in each tick, so that no cell is ever impossible."""


class RingSettings(MethodSettings, frozen=True):
    """The settings that `markov-grid` and `mcl` share.

    In the paper, the RSSI swings by 5 to 7 dB in line of sight, and by 3 to 5 dB without.
    """

    sight_db: Positive = 6.0
    blocked_db: Positive = 4.0
    blocked_below_db: Positive = 2.5
    """The standard deviation below which a link counts as blocked. It is half the 5 dB swing that divides the cases."""
    blocked_exponent_ratio: Positive = 1.25
    step_noise_m: Positive = 0.25


class GridSettings(RingSettings, frozen=True):
    """The settings of the `markov-grid` method."""

    cell_m: Positive = 1.0
    """The side of a grid cell. The paper found that finer cells gain little."""


class MonteCarloSettings(RingSettings, frozen=True):
    """The settings of the `mcl` method."""

    particles: Count = 1000
    reinjected: Share = 0.01
    """The fraction of particles that is redrawn anywhere on the floor in each tick with readings."""


def is_blocked(window: ReadingWindow, source: int, below_db: float) -> bool:
    """Return whether a source's RSSI is so steady that the paper takes it to be out of line of sight."""
    rssi = window.rssi[window.source == source]
    return len(rssi) >= _LEAST_READINGS and bool(rssi.std(ddof=1) < below_db)


def ring_log_likelihood(links: RangingLinks, blocked: Bool, points: F64, settings: RingSettings) -> F64:
    """Return the links' log likelihood at each point (equation 4). A Gaussian in dB makes a ring about each anchor."""
    links = links._replace(exponent=links.exponent * np.where(blocked, settings.blocked_exponent_ratio, 1.0))
    sigma = np.where(blocked, settings.blocked_db, settings.sight_db)
    return np.asarray(gaussian_log(links.misfits_db(points), sigma).sum(axis=1))


def shifted(belief: F32, move_cells: F64, noise_cells: float) -> F32:
    """Return a grid's belief after a move in x and y with Gaussian noise (equation 1)."""
    moved = ndimage.shift(belief, move_cells[::-1], order=1, mode="grid-constant") if move_cells.any() else belief
    return np.asarray(ndimage.gaussian_filter(moved, noise_cells, mode="constant"))


class GridState(DeviceState):
    """One device's state in the `markov-grid` method, which adds the probability of each cell."""

    belief: F32 = field(default_factory=lambda: np.empty(0, np.float32))


class MonteCarloState(DeviceState):
    """One device's state in the `mcl` method, which adds its particles."""

    points: F64 = field(default_factory=lambda: np.empty((0, 2)))


S = TypeVar("S", bound=RingSettings)
D = TypeVar("D", bound=DeviceState)
_RING_GRID = {"sight_db": (4, 6, 9), "blocked_db": (4, 6, 9), "blocked_exponent_ratio": (1, 1.25, 1.5)}


class _RingMethod(Method[S, D]):
    """The base class of both methods, with the measurement model and the estimate that they share."""

    def prepare(self) -> None:
        space = build_free_space(self.site, self.model)
        self._areas = {floor: WalkableArea(space, floor) for floor in set(self.sources.floor.tolist())}

    def weigh(self, device: D, now: DeviceTick, points: F64) -> F64:
        links = mean_links(on_floor(now.heard, self.sources, device.floor), self.sources).strongest()
        blocked = [is_blocked(device.window, one, self.settings.blocked_below_db) for one in links.source.tolist()]
        return ring_log_likelihood(links, np.array(blocked, np.bool_), points, self.settings)

    def fix(self, device: D, points: F64, weights: F64) -> Fix:
        place, variance = centre(points, weights)
        links = mean_links(on_floor(device.window, self.sources, device.floor), self.sources).strongest()
        return Fix(device.floor, place[0], place[1], variance + radio_variance(links, place))


class MarkovGrid(_RingMethod[GridSettings, GridState]):
    """Locates a device by Markov localization on a grid over the walkable area."""

    settings_kind, device_kind = GridSettings, GridState
    grid: ClassVar = {**_RING_GRID, "cell_m": (0.5, 1, 2)}

    def prepare(self) -> None:
        super().prepare()
        self._cells: dict[int, tuple[float, Bool, F64]] = {}
        for floor, area in self._areas.items():
            cell_m = max(self.settings.cell_m, float(np.sqrt(area.size_m.prod() / _MAX_CELLS)))
            axes = (np.arange(0, size + cell_m, cell_m) for size in area.size_m)
            nodes = area.corner + cell_m / 2 + np.stack(np.meshgrid(*axes), axis=-1)
            free = area.is_free(nodes)
            free |= not free.any()
            self._cells[floor] = (cell_m, free, nodes[free])

    def locate(self, device: GridState, now: DeviceTick) -> Fix | None:
        is_new = update_window(device, now.heard, now.t - _SIGHT_WINDOW_S, self.sources)
        if device.floor < 0:
            return None
        cell_m, free, points = self._cells[device.floor]
        if is_new:
            device.belief = (free / free.sum()).astype(np.float32)
        moves, lengths = self.moves(now, device.floor)
        noise_m = WALKING_M_S * min(now.seconds, _SIGHT_WINDOW_S)
        if device.walks:
            noise_m = np.sqrt(step_variances(moves, lengths, self.settings.step_noise_m).sum() + STANDING_M**2)
        prior = shifted(device.belief, moves.sum(axis=0) / cell_m, noise_m / cell_m)[free].astype(np.float64)
        weights = normalized(np.log(prior + _LOST_SHARE / len(points)) + self.weigh(device, now, points))
        device.belief[free] = weights
        return self.fix(device, points, weights)


class MonteCarlo(_RingMethod[MonteCarloSettings, MonteCarloState]):
    """Locates a device by Monte Carlo localization, redrawing a few particles to recover when it is lost."""

    settings_kind, device_kind, needs_steps = MonteCarloSettings, MonteCarloState, True
    grid: ClassVar = {**_RING_GRID, "step_noise_m": (0.1, 0.25, 0.5), "reinjected": (0.002, 0.01, 0.05)}

    def locate(self, device: MonteCarloState, now: DeviceTick) -> Fix | None:
        is_new = update_window(device, now.heard, now.t - _SIGHT_WINDOW_S, self.sources)
        if device.floor < 0:
            return None
        area, count, random = self._areas[device.floor], self.settings.particles, now.random
        moves, lengths = self.moves(now, device.floor)
        noise_m = np.sqrt(step_variances(moves, lengths, self.settings.step_noise_m).sum() + STANDING_M**2)
        points = area.anywhere(count, random) if is_new else device.points
        points = points + moves.sum(axis=0) + random.normal(0, noise_m, (count, 2))
        if (self.sources.floor[now.heard.source] == device.floor).any():
            replaced = random.choice(count, round(self.settings.reinjected * count), replace=False)
            points[replaced] = area.anywhere(len(replaced), random)
        weights = normalized(self.weigh(device, now, points))
        device.points = points[resample(weights, random)]
        return self.fix(device, points, weights)
