"""Moves and restocks some of a site's shelves, as a store does now and then without redrawing its plan."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.geometry.base import BaseGeometry

from aisleway.errors import InputError
from aisleway.site.plan import Plan
from aisleway.site.records import Floor, Site
from gateways.simulator.hashing import seed_key
from gateways.simulator.navigation import shopping_floor

_SHIFTS_M = (0.5, 2.0)
"""The range of the distance by which a shelf moves."""
_TRIES = 200
"""The number of random shifts that are tried for one shelf."""
_PASSAGE_M = 0.6
"""The distance that a moved shelf keeps from an aisle's centre line, which lets a shopper pass."""
_ANCHOR_GAP_M = 0.2
"""The distance that a moved shelf keeps from an anchor, since anchors stay where they are."""
_LOSS_FACTORS = (0.5, 0.75, 1.25, 1.5)
"""The factors by which a shelf's new goods may change its loss per metre. They are assumed, not measured."""


class MovedShelf(NamedTuple):
    """One shelf's shape before and after a move, and the factor by which its loss per metre changes."""

    before: BaseGeometry
    after: BaseGeometry
    loss_factor: float


@dataclass(frozen=True)
class ShelfMove:
    """A change of a site's true layout at the time `t`. Only the simulator knows of it, and not the site's files."""

    t: float
    site: Site
    """The site as it really is from `t` on."""
    floor: int
    """The index of the floor on which the shelves moved."""
    shelves: tuple[MovedShelf, ...]


def move_shelves(site: Site, share: float, t: float, seed: int = 0) -> ShelfMove:
    """Move a random `share` of the shelves on the shoppers' floor, and at least one, at the time `t`.

    The shelves are the obstacles whose names start with Shelf, or every obstacle if none does. One that has no room to
    move is passed over for another. Raises InputError if none can move.
    """
    if not 0 < share <= 1:
        raise InputError(f"the share of shelves that move must be above 0 and at most 1, not {share:g}")
    floor, random = shopping_floor(site), np.random.default_rng([seed_key(seed), 4])
    features = list(floor.plan.features)
    obstacles = [i for i, feature in enumerate(features) if feature.kind == "obstacle"]
    shelves = [i for i in obstacles if (features[i].name or "").startswith("Shelf")] or obstacles
    if not shelves:
        raise InputError(f"floor {floor.id} has no shelves to move; its plan needs features of the kind `obstacle`")
    reserved = _reserved_area(site, floor)
    moved: list[MovedShelf] = []
    for index in random.permutation(shelves).tolist():
        before = features[index].geometry
        taken = shapely.union_all([reserved, *(features[i].geometry for i in obstacles if i != index)])
        if (after := _shifted(before, taken, floor.plan.outline, random)) is not None:
            features[index] = features[index]._replace(geometry=after)
            moved.append(MovedShelf(before, after, float(random.choice(_LOSS_FACTORS))))
            if len(moved) >= round(share * len(shelves)):
                break
    if not moved:
        raise InputError(f"no shelf on floor {floor.id} has room to move by {_SHIFTS_M[0]:g} m")
    floors = tuple(replace(one, plan=Plan(tuple(features))) if one is floor else one for one in site.floors)
    return ShelfMove(t, replace(site, floors=floors), site.floors.index(floor), tuple(moved))


def _reserved_area(site: Site, floor: Floor) -> BaseGeometry:
    """Return the area around a floor's aisle lines, walls and anchors, into which no shelf may move."""
    anchors = [shapely.Point(anchor.x, anchor.y) for anchor in site.anchors if anchor.floor == floor.id]
    return shapely.union_all(
        [
            *(aisle.buffer(_PASSAGE_M) for aisle in floor.plan.geometries("aisle")),
            *(shape.buffer(_ANCHOR_GAP_M) for shape in (*anchors, *floor.plan.geometries("wall"))),
        ]
    )


def _shifted(
    shelf: BaseGeometry, taken: BaseGeometry, outline: BaseGeometry | None, random: np.random.Generator
) -> BaseGeometry | None:
    """Return a shelf shifted at random to a place where it newly covers only free floor, or None if none is found."""
    shapely.prepare(taken)
    for _ in range(_TRIES):
        distance_m, angle = random.uniform(*_SHIFTS_M), random.uniform(0, 2 * math.pi)
        shifted = translate(shelf, round(distance_m * math.cos(angle), 2), round(distance_m * math.sin(angle), 2))
        gained = shifted.difference(shelf)
        if not taken.intersects(gained) and (outline is None or outline.covers(gained)):
            return shifted
    return None
