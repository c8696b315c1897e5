"""Warnings about a site that loads. None of them stops it from running, but each costs accuracy."""

from collections.abc import Iterator

import numpy as np
import shapely

from aisleway.site.records import Floor, Site

_SAME_PLACE_M = 0.05
_IN_LINE_M = 0.5
_COVERED_M = 20.0
_MAX_UNCOVERED_FRACTION = 0.1
_HEIGHT_RANGE_M = (0.0, 15.0)


def site_warnings(site: Site) -> Iterator[str]:
    """Yield a sentence for each likely mistake in a site's settings, plans and anchors."""
    if not site.anchors and site.model is None:
        yield "the site has no anchors and names no model, so nothing is located until you add either, or give --model"
    if site.devices == ():
        yield "`devices` is an empty list, so nothing is tracked"
    for anchor in site.anchors:
        if anchor.z is not None and not _HEIGHT_RANGE_M[0] <= anchor.z <= _HEIGHT_RANGE_M[1]:
            yield f"{anchor.id} has z = {anchor.z:g}; z is the height above the anchor's own floor, in metres"
    for floor in site.floors:
        for warning in (*_plan_warnings(floor), *_anchor_warnings(site, floor)):
            yield f"floor {floor.id}: {warning}"


def _plan_warnings(floor: Floor) -> Iterator[str]:
    outline = floor.plan.outline
    if outline is None:
        yield "there is no outline, so positions are kept only to the area around the anchors"
        return
    if outline.difference(shapely.union_all(floor.plan.geometries("obstacle"))).area < 0.02 * outline.area:
        yield "obstacles cover nearly all of the outline"
    for name, zone in floor.plan.zones.items():
        if not zone.intersects(outline):
            yield f"the zone {name!r} lies outside the outline"


def _anchor_warnings(site: Site, floor: Floor) -> Iterator[str]:
    anchors = [anchor for anchor in site.anchors if anchor.floor == floor.id]
    if len(anchors) < 3:
        if site.anchors:
            yield f"a position needs three anchors or more, and there are {len(anchors)}"
        return
    places = np.array([(anchor.x, anchor.y) for anchor in anchors])
    points = [shapely.Point(place) for place in places]
    for first, second in shapely.STRtree(points).query(points, "dwithin", _SAME_PLACE_M).T:
        if first < second:
            yield f"{anchors[first].id} and {anchors[second].id} are at the same place"
    if np.linalg.svd(places - places.mean(axis=0), compute_uv=False)[1] < _IN_LINE_M:
        yield "the anchors are all in one line, so its two sides cannot be told apart"
    if (outline := floor.plan.outline) is not None:
        fraction = outline.difference(shapely.union_all(shapely.buffer(points, _COVERED_M))).area / outline.area
        if fraction > _MAX_UNCOVERED_FRACTION:
            yield f"{fraction:.0%} of it is more than {_COVERED_M:.0f} m from any anchor"
