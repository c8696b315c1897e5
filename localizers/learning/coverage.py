"""Measures how much of a site's floor lies beside the places that were walked or surveyed."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from aisleway.site.records import Site
from localizers.free_space import FREE, FreeSpace
from localizers.learning.labels import Labels
from localizers.survey_model import Fingerprints

_BESIDE_M = 2.0
_SPACING_M = 0.7


def floor_coverage(site: Site, space: FreeSpace, survey: Fingerprints | None, labels: Sequence[Labels]) -> float:
    """Return the share of the free floor that is within 2 m of a label or of a surveyed place."""
    floors, places = [one.floor for one in labels], [one.places for one in labels]
    if survey:
        floors.append(np.array([site.floor_index(name) or 0 for name in survey.floors], np.int32)[survey.floor])
        places.append(survey.places.astype(np.float64))
    floor, visited, covered, free = np.concatenate(floors), np.concatenate(places), 0.0, 0.0
    for i, ((left, bottom, per_metre), (first, columns, rows)) in enumerate(zip(space.place, space.shape, strict=True)):
        step = max(round(_SPACING_M * per_metre), 1)
        row, column = np.nonzero(space.cells[first : first + rows * columns].reshape(rows, -1)[::step, ::step] == FREE)
        points, area = (
            (np.column_stack((column, row)) * step + 0.5) / per_metre + (left, bottom),
            (step / per_metre) ** 2,
        )
        free += area * len(points)
        if (floor == i).any():
            away_m = KDTree(visited[floor == i]).query(points, distance_upper_bound=_BESIDE_M)[0]
            covered += area * np.count_nonzero(np.isfinite(away_m))
    return float(covered / free) if free else 0.0
