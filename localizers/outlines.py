"""Keep positions inside their floor's outline, whatever the method that found them."""

import numpy as np
import shapely

from aisleway.site.records import Site
from localizers.interface import Estimates

_MARGIN_M = 0.02
"""A position stays this far inside, so that it is still inside once it has been rounded to centimetres."""


class Outlines:
    """The outlines of those floors of a site that have one."""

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
