"""Corrects the tracker's sideways bias where a zone border runs along a walkway.

Lasting radio errors shift positions to one side for metres at a time, and at such a border a few decimetres give one
zone the visits of the other. People who walk along an `aisle` line are on it on average. So their mean offset on each
short stretch of the line is the bias, and it is subtracted before zones are decided.
"""

import numpy as np
import shapely
from msgspec import Struct, field

from aisleway.arrays import F64, I32, I64
from aisleway.site.plan import Plan
from aisleway.site.records import Site
from streams.analytics.settings import AnalyticsSettings

_STRETCH_M = 2.0
_CELL_M = 0.25
_BORDER_M = 1.0
"""The distance within which a nearly parallel zone border must stay for a stretch to be corrected."""


class BorderBias(Struct):
    """The saved sums that give each stretch's bias. They are integers, so the order of positions changes nothing."""

    stretches: F64 = field(default_factory=lambda: np.empty((0, 5)))
    """The stretches that the sums belong to. Each row holds the floor index, then the x and y of both ends."""
    passes: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    """The number of positions of passers-by on each stretch."""
    offsets_cm: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    """The sum of the passers-by's sideways offsets from each stretch."""


class BorderBiasCorrector:
    """Learns the bias on each stretch from the devices that walk along it, and removes it from positions."""

    def __init__(self, site: Site, bias: BorderBias, settings: AnalyticsSettings) -> None:
        """Create a corrector that updates `bias` in place. It is reset if the plan's stretches have changed."""
        self._bias, self._settings = bias, settings
        stretches = np.array(
            [(i, *ends) for i, floor in enumerate(site.floors) for ends in _along_borders(floor.plan)]
        ).reshape(-1, 5)
        if not np.array_equal(bias.stretches, stretches):
            bias.stretches = stretches
            bias.passes, bias.offsets_cm = np.zeros((2, len(stretches)), np.int64)
        floor, self._start = stretches[:, 0, None, None], stretches[:, 1] + 1j * stretches[:, 2]
        span = stretches[:, 3] + 1j * stretches[:, 4] - self._start
        self._along = span / abs(span)
        """The unit direction of each stretch. In this class, points and directions are complex numbers."""
        fractions = np.linspace(0, 1, round(2 * _STRETCH_M / _CELL_M))[:, None]
        aside = np.arange(-settings.walkway_m, settings.walkway_m, _CELL_M / 2)
        places = self._start[:, None, None] + span[:, None, None] * fractions + 1j * self._along[:, None, None] * aside
        self._cells, first = np.unique(_cell(floor, places), return_index=True)
        self._stretch_of_cell = first // (len(fractions) * len(aside))

    def correct(self, floor: I32, x: F64, y: F64, lead_x: F64, lead_y: F64) -> tuple[F64, F64]:
        """Update the bias from these positions, and return their x and y with the bias removed.

        `lead_x` and `lead_y` give the vector from each device's recent mean position to its present one.
        """
        if not len(self._cells):
            return x, y
        bias, settings, place = self._bias, self._settings, x + 1j * y
        cell = _cell(floor, place)
        found = np.minimum(np.searchsorted(self._cells, cell), len(self._cells) - 1)
        rows = np.flatnonzero(self._cells[found] == cell)
        stretch = self._stretch_of_cell[found[rows]]
        along = self._along[stretch]
        lead = (lead_x[rows] + 1j * lead_y[rows]) / along
        passing = abs(lead.real) > np.maximum(settings.walking_m, 2 * abs(lead.imag))
        offset_cm = np.rint(100 * ((place[rows] - self._start[stretch]) / along).imag).astype(np.int64)
        np.add.at(bias.passes, stretch[passing], 1)
        np.add.at(bias.offsets_cm, stretch[passing], offset_cm[passing])
        if (full := bias.passes > settings.bias_memory).any():
            bias.passes[full] //= 2
            bias.offsets_cm[full] //= 2
        place[rows] -= 1j * along * bias.offsets_cm[stretch] / (100 * (bias.passes[stretch] + settings.bias_prior))
        return place.real, place.imag


def _along_borders(plan: Plan) -> F64:
    """Return the stretches of aisle lines that run along a zone border, as rows of the x and y of both ends."""
    lines = shapely.get_parts(shapely.segmentize(np.array(plan.geometries("aisle"), object), _STRETCH_M))
    if not (plan.zones and len(lines)):
        return np.empty((0, 4))
    points, line = shapely.get_coordinates(lines, return_index=True)
    start, end = points[:-1][line[:-1] == line[1:]], points[1:][line[:-1] == line[1:]]
    borders = shapely.union_all(shapely.boundary(list(plan.zones.values())))
    apart_m = shapely.distance(shapely.points(np.stack((start, (start + end) / 2, end))), borders)
    is_along = (apart_m.max(axis=0) <= _BORDER_M) & (np.ptp(apart_m, axis=0) < np.hypot(*(end - start).T) / 4)
    stretches: F64 = np.hstack((start, end))[is_along]
    return stretches


def _cell(floor: I32 | F64, place: np.ndarray) -> I64:
    """Return an integer key for the grid cell that holds each point."""
    column, row = (np.floor(axis / _CELL_M).astype(np.int64) for axis in (place.real, place.imag))
    cell: I64 = (floor.astype(np.int64) << 52) + (column << 26) + row
    return cell
