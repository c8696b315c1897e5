"""Cuts the faces of named obstacles into shelf sections, so that a stop can be counted for the section beside it."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from aisleway.arrays import F64
from aisleway.site.plan import Plan
from streams.analytics.settings import AnalyticsSettings

_MAX_DEPTH_M = 3.0
"""The greatest depth of a shelf. A deeper obstacle is a counter or a shop, and is a single section."""


class ShelfSections:
    """The named shelf sections of one floor, indexed by where they are."""

    def __init__(self, plan: Plan, settings: AnalyticsSettings) -> None:
        named = plan.named("obstacle").items()
        sections = [section for name, shape in named for section in _sections(name, shape, settings.section_m)]
        self._names = [name for name, _ in sections]
        self._faces = np.array([face for _, face in sections], object)
        self._reach_m = reach_m = settings.shelf_reach_m
        reaches = shapely.bounds(self._faces) + np.array((-reach_m, -reach_m, reach_m, reach_m))
        self._tree = shapely.STRtree(shapely.box(*reaches.T))

    def beside(self, x: F64, y: F64) -> list[str | None]:
        """Return the name of the nearest section to each point, or None if none is within reach."""
        points = np.asarray(shapely.points(x, y))
        point, face = self._tree.query(points)
        apart_m = shapely.distance(points[point], self._faces[face])
        pairs = sorted(zip(apart_m.tolist(), face.tolist(), point.tolist(), strict=True), reverse=True)
        nearest = {point: self._names[face] for metres, face, point in pairs if metres <= self._reach_m}
        return [nearest.get(i) for i in range(len(x))]


def _sections(name: str, shape: BaseGeometry, section_m: float) -> list[tuple[str, BaseGeometry]]:
    """Return the name and the face of each section of one obstacle.

    Sides are named as the plan is drawn, and sections are numbered from the plan's left or bottom.
    """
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
        faces = np.asarray(shapely.linestrings(np.stack((ends[:-1], ends[1:]), axis=1)))
        sections += [(f"{name}, {side} {number}", face) for number, face in enumerate(faces, start=1)]
    return sections
