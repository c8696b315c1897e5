"""Keeps positions inside their floor's outline, whichever method found them."""

import numpy as np
import shapely

from aisleway.site.records import Site
from localizers.interface import Estimates

_MARGIN_M = 0.02
"""How far inside the outline a position is kept, so that it is still inside after rounding to centimetres."""


class Outlines:
    """Confines estimates to the outlines of a site's floors. A floor with no outline confines nothing."""

    def __init__(self, site: Site) -> None:
        outlines = {i: floor.plan.outline for i, floor in enumerate(site.floors)}
        inner = {i: outline.buffer(-_MARGIN_M) for i, outline in outlines.items() if outline is not None}
        self._inner = {i: area for i, area in inner.items() if not area.is_empty}
        shapely.prepare(list(self._inner.values()))

    def confine(self, estimates: Estimates) -> Estimates:
        """Move each estimate that lies outside to the nearest place inside."""
        x, y = estimates.x.copy(), estimates.y.copy()
        for floor, area in self._inner.items():
            rows = np.flatnonzero(estimates.floor == floor)
            if len(rows := rows[~shapely.contains_xy(area, x[rows], y[rows])]):
                lines = shapely.shortest_line(area, shapely.points(x[rows], y[rows]))
                x[rows], y[rows] = shapely.get_coordinates(lines)[::2].T
        return estimates._replace(x=x, y=y)
