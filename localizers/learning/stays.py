"""Tabulates labelled walks as stays, each with what the anchors around it did and did not hear.

A stay is all the seconds that one walk spent in one small square. The table keeps the silent anchors too, since a
reading that was too weak to be reported is evidence on the map.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from aisleway.arrays import F32, F64, I32, I64, Bool
from localizers.learning.labels import Labels, WalkData
from localizers.radio_model import Sources

_SQUARE_M = 0.5
_NEAREST_ANCHORS = 32
_STOREY_APART_M = 12.0
"""The distance on the plan that a storey counts as, when the nearest anchors are chosen."""


class Stays(NamedTuple):
    """A table of stays. The fields from `anchor` on have a column for each of the anchors nearest to the stay."""

    walk: I32
    """The index of each stay's walk."""
    visitor: I64
    device_received: Bool
    floor: I32
    places: F64
    accuracy: F64
    """The mean accuracy radius of each stay's labels, in metres."""
    seconds: F64
    """The number of the stay's seconds that had any reading."""
    anchor: I32
    readings: F32
    rssi: F32
    """The mean RSSI, or 0 where there was no reading."""


def tabulate_stays(sources: Sources, walks: Sequence[WalkData], labels: Sequence[Labels]) -> Stays | None:
    """Return the stays of these walks, or None if no located second has a reading with an anchor."""
    if not len(sources.floor):
        return None
    tree = KDTree(np.column_stack((sources.x, sources.y, _STOREY_APART_M * sources.floor)))
    tables = [_stays_of(i, walk, own, tree) for i, (walk, own) in enumerate(zip(walks, labels, strict=True))]
    found = [table for table in tables if table is not None]
    return Stays._make(map(np.concatenate, zip(*found, strict=True))) if found else None


def _stays_of(index: int, walk: WalkData, labels: Labels, tree: KDTree) -> Stays | None:
    links = walk.links
    second = labels.second_of(links.t)
    located = labels.floor[second] >= 0
    if not located.any():
        return None
    seconds, row = np.unique(second[located], return_inverse=True)
    squares = np.column_stack((labels.floor[seconds], np.floor(labels.places[seconds] / _SQUARE_M)))
    _, first, stay, lengths = np.unique(squares, axis=0, return_index=True, return_inverse=True, return_counts=True)
    x, y, accuracy = (
        np.bincount(stay, column) / lengths for column in (*labels.places[seconds].T, labels.accuracy[seconds])
    )
    floor, count = labels.floor[seconds[first]], len(first)
    nearest = np.arange(min(_NEAREST_ANCHORS, tree.n)) + 1
    anchor = tree.query(np.column_stack((x, y, _STOREY_APART_M * floor)), nearest)[1].astype(np.int32)
    pair, wanted = stay[row] * tree.n + links.source[located], np.arange(count)[:, None] * tree.n + anchor
    readings, total = (np.bincount(pair, values, count * tree.n)[wanted] for values in (None, links.rssi[located]))
    return Stays(
        np.full(count, index, np.int32),
        np.full(count, walk.visitor, np.int64),
        np.full(count, links.device_received),
        floor,
        np.column_stack((x, y)),
        accuracy,
        lengths.astype(np.float64),
        anchor,
        readings.astype(np.float32),
        (total / np.maximum(readings, 1)).astype(np.float32),
    )
