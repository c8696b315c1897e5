"""Learns where people walk, by adding labelled steps to the ground maps.

The magnetic field is left as the survey measured it. It changes within a metre, and no label is that good.
"""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace
from scipy.ndimage import distance_transform_edt

from aisleway.arrays import F64
from aisleway.site.records import Site
from localizers.learning.labels import Labels, WalkData
from localizers.mapping.stored import AWAY, AWAY_STEP_M, FIELD_SPREAD, GROUND_CELL_M, GroundMap

_WORST_M = 15.0
"""The accuracy radius beyond which a step does not show where people walk."""
_LABEL_AWAY_M = 0.7
"""The distance from a path that a labelled step counts as. A survey overrules the plan within 0.5 m, and a label must
not."""
_MARGIN_M = 8.0


def learn_grounds(
    site: Site, grounds: list[GroundMap], walks: Sequence[WalkData], labels: Sequence[Labels]
) -> list[GroundMap]:
    """Return these ground maps with the walks' steps added. A floor that has no ground map gets none."""
    floors, places = [np.empty(0, np.int32)], [np.empty((0, 2))]
    for walk, own in zip(walks, labels, strict=True):
        second = own.second_of(walk.step_t)
        if (known := (own.floor[second] >= 0) & (own.accuracy[second] < _WORST_M)).any():
            floors.append(own.floor[second[known]])
            places.append(own.places_at(walk.step_t[known]))
    floor, steps = np.concatenate(floors), np.concatenate(places)
    return [_with_steps(ground, steps[floor == site.floor_index(ground.floor)]) for ground in grounds]


def _with_steps(ground: GroundMap, places: F64) -> GroundMap:
    """Return a ground map that is wide enough for these places, and takes them as walked."""
    if not len(places):
        return ground
    cell = np.floor((places - (ground.left, ground.bottom)) / GROUND_CELL_M).astype(np.intp)[:, ::-1]
    margin = round(_MARGIN_M / GROUND_CELL_M)
    before = np.maximum(margin - cell.min(axis=0), 0)
    after = np.maximum(cell.max(axis=0) + margin - ground.cells.shape[:2], 0)
    padding = tuple(zip(before, after, strict=True))
    cells = np.pad(ground.cells, (*padding, (0, 0)))
    for layer in (FIELD_SPREAD, AWAY):
        cells[..., layer] = np.pad(ground.cells[..., layer], padding, mode="edge")
    unwalked = np.ones(cells.shape[:2], np.bool_)
    unwalked[tuple((cell + before).T)] = False
    away = (distance_transform_edt(unwalked, GROUND_CELL_M) + _LABEL_AWAY_M) / AWAY_STEP_M
    cells[..., AWAY] = np.minimum(cells[..., AWAY], np.rint(away))
    bottom, left = ((ground.bottom, ground.left) - GROUND_CELL_M * before).tolist()
    return replace(ground, left=left, bottom=bottom, cells=cells)
