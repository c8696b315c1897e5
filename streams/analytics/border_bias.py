"""Borders that run along a walkway, where a lean of a few decimetres gives one zone the visits of the other.

The radio's lasting errors make the tracker lean to one side for metres at a time. Those who walk along an `aisle` line
are on average on it, so their mean offset on each stretch is that lean, and is taken off before zones are decided.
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
"""A stretch counts if a border stays this near its centre line, and nearly parallel."""


class BorderBias(Struct):
    """By stretch, in whole numbers, so that the order of the positions changes nothing."""

    stretches: F64 = field(default_factory=lambda: np.empty((0, 5)))
    """Those that were measured: the floor and both ends."""
    passes: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    offsets_cm: I64 = field(default_factory=lambda: np.empty(0, np.int64))


class BorderBiasCorrector:
    def __init__(self, site: Site, bias: BorderBias, settings: AnalyticsSettings) -> None:
        """`leans` is kept up to date, and starts afresh if the plan has changed."""
        self._leans, self._settings = bias, settings
        stretches = np.array(
            [(i, *ends) for i, floor in enumerate(site.floors) for ends in _along_borders(floor.plan)]
        ).reshape(-1, 5)
        if not np.array_equal(bias.stretches, stretches):
            bias.stretches = stretches
            bias.passes, bias.offsets_cm = np.zeros((2, len(stretches)), np.int64)
        floor, self._start = stretches[:, 0, None, None], stretches[:, 1] + 1j * stretches[:, 2]
        span = stretches[:, 3] + 1j * stretches[:, 4] - self._start
        self._along = span / abs(span)
        """Places and directions are complex numbers."""
        shares = np.linspace(0, 1, round(2 * _STRETCH_M / _CELL_M))[:, None]
        aside = np.arange(-settings.walkway_m, settings.walkway_m, _CELL_M / 2)
        places = self._start[:, None, None] + span[:, None, None] * shares + 1j * self._along[:, None, None] * aside
        self._cells, first = np.unique(_cell(floor, places), return_index=True)
        self._stretch_of_cell = first // (len(shares) * len(aside))

    def correct(self, floor: I32, x: F64, y: F64, lead_x: F64, lead_y: F64) -> tuple[F64, F64]:
        """The places without the lean. A lead is the way from a device's recent mean place to where it is."""
        if not len(self._cells):
            return x, y
        leans, settings, place = self._leans, self._settings, x + 1j * y
        cell = _cell(floor, place)
        found = np.minimum(np.searchsorted(self._cells, cell), len(self._cells) - 1)
        rows = np.flatnonzero(self._cells[found] == cell)
        stretch = self._stretch_of_cell[found[rows]]
        along = self._along[stretch]
        lead = (lead_x[rows] + 1j * lead_y[rows]) / along
        passing = abs(lead.real) > np.maximum(settings.walking_m, 2 * abs(lead.imag))
        offset_cm = np.rint(100 * ((place[rows] - self._start[stretch]) / along).imag).astype(np.int64)
        np.add.at(leans.passes, stretch[passing], 1)
        np.add.at(leans.offsets_cm, stretch[passing], offset_cm[passing])
        if (full := leans.passes > settings.lean_memory).any():
            leans.passes[full] //= 2
            leans.offsets_cm[full] //= 2
        place[rows] -= 1j * along * leans.offsets_cm[stretch] / (100 * (leans.passes[stretch] + settings.lean_prior))
        return place.real, place.imag


def _along_borders(plan: Plan) -> F64:
    """Rows of the x and y of both ends."""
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
    column, row = (np.floor(axis / _CELL_M).astype(np.int64) for axis in (place.real, place.imag))
    cell: I64 = (floor.astype(np.int64) << 52) + (column << 26) + row
    return cell
