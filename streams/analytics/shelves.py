"""Shelf sections: the faces of named obstacles, cut to the length of a shelf unit."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from aisleway.plan import Plan
from streams.analytics.settings import AnalyticsSettings

_MAX_DEPTH_M = 3.0
"""A deeper obstacle is no shelf but a counter or a shop, and is one section."""


class Shelves:
    def __init__(self, plan: Plan, settings: AnalyticsSettings) -> None:
        named = plan.named("obstacle").items()
        sections = [section for name, shape in named for section in _sections(name, shape, settings.section_m)]
        self._names = [name for name, _ in sections]
        self._tree = shapely.STRtree([face for _, face in sections])
        self._reach_m = settings.shelf_reach_m

    def beside(self, x: float, y: float) -> str | None:
        found = self._tree.query_nearest(shapely.Point(x, y), self._reach_m)
        return self._names[found.min()] if len(found) else None


def _sections(name: str, shape: BaseGeometry, section_m: float) -> list[tuple[str, BaseGeometry]]:
    """Sides are named as the plan is drawn, and sections are numbered from its left or its bottom."""
    corners = shapely.get_coordinates(shapely.oriented_envelope(shape))
    across, along = sorted((corners[1] - corners[0], corners[2] - corners[1]), key=lambda side: float(np.hypot(*side)))
    count = round(float(np.hypot(*along)) / section_m)
    if count < 2 or np.hypot(*across) > _MAX_DEPTH_M:
        return [(name, shape)]
    axis = int(abs(along[1]) > abs(along[0]))
    along, across = along * np.sign(along[axis]), across * np.sign(across[1 - axis])
    middle = (corners[0] + corners[2]) / 2
    sections: list[tuple[str, BaseGeometry]] = []
    for side, shift in zip((("front", "back"), ("left", "right"))[axis], (-across / 2, across / 2), strict=True):
        ends = np.linspace(middle + shift - along / 2, middle + shift + along / 2, count + 1)
        sections += [(f"{name}, {side} {i + 1}", shapely.LineString(ends[i : i + 2])) for i in range(count)]
    return sections
