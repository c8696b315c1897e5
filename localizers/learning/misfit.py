"""Measures how well a model predicts labelled walks, with no ground truth."""

from collections.abc import Sequence

import numpy as np

from aisleway.arrays import F64
from localizers.free_space import FreeSpace
from localizers.interface import Correction
from localizers.learning.labels import Labels, WalkData
from localizers.learning.residuals import Prediction
from localizers.learning.stays import tabulate_stays
from localizers.mapping.fingerprints import BODY_SHIFT_M
from localizers.mapping.radio_map import RadioMap
from localizers.mapping.stored import LEVEL_STEP, LOUDEST_DB
from localizers.radio_model import RadioModel

LINKS, SCANS = range(2)
"""The columns of a table of misfits: that of a walk's links with anchors, and that of its scans on the radio map."""


def walk_misfits(
    model: RadioModel,
    space: FreeSpace,
    correction: Correction | None,
    walks: Sequence[WalkData],
    labels: Sequence[Labels],
) -> F64:
    """Return a row of misfits for each walk, with NaN for a kind of reading that it lacks.

    The walks' emitters must be numbered as the model numbers them.
    """
    misfits = np.full((len(walks), 2), np.nan)
    if stays := tabulate_stays(model.sources, walks, labels):
        misfits[:, LINKS] = Prediction(model, space, correction, stays).misfits_db(len(walks))
    misfits[:, SCANS] = [_scan_misfit(model.radio_map, *pair) for pair in zip(walks, labels, strict=True)]
    return misfits


def _scan_misfit(radio_map: RadioMap, walk: WalkData, labels: Labels) -> float:
    """Return the mean over a walk's readings of their scan's misfit at its label, or NaN if it has none on the map.

    The misfit is the root of the Kullback-Leibler divergence of the emitters' heard shares from those expected.
    """
    scans = walk.scans
    floor = labels.floor[scans.second]
    rows = (scans.emitter < len(radio_map.radio)) & (floor >= 0) & (radio_map.shape[floor, 1] > 0)
    if not rows.any():
        return float("nan")
    floor, emitter, t = floor[rows], scans.emitter[rows], scans.t[rows]
    radio = radio_map.radio[emitter]
    places, (first, columns, height) = labels.places_at(t) + BODY_SHIFT_M * labels.ahead_at(t), radio_map.shape[floor].T
    column, row = np.rint((places - radio_map.place[floor, :2]) * radio_map.place[floor, 2:]).astype(np.intp).T
    cell = radio_map.cell_of[first + np.clip(row, 0, height - 1) * columns + np.clip(column, 0, columns - 1)]
    offset, start, cells = radio_map.spans[emitter, floor].T
    is_mapped = (cell >= start) & (cell < start + cells)
    log_expected = -np.log(np.maximum(radio_map.total[radio, cell], 1.0))
    log_expected[is_mapped] += LEVEL_STEP * radio_map.levels[(offset + cell - start)[is_mapped]]
    scan = np.unique(2 * scans.second[rows] + radio, return_inverse=True)[1]
    amplitude = 10 ** (np.minimum(scans.rssi[rows], LOUDEST_DB) / 20)
    share = amplitude / np.bincount(scan, amplitude)[scan]
    divergence = np.bincount(scan, share * (np.log(share) - log_expected))
    return float(np.sqrt(np.maximum(divergence, 0))[scan].mean())
