"""Join a survey's readings with its truth. They pass through ingest, so they mean what they would mean live."""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from aisleway.arrays import F64, I32
from aisleway.errors import InputError
from aisleway.recordings import read_recordings
from aisleway.site import Site
from aisleway.truth import TruthRow, load_truth, truth_path
from localizers.survey import Samples
from streams.problem_log import ProblemLog
from streams.stages.duplicates import RecentReadings
from streams.stages.ingest import Ingest
from streams.stages.records import DEVICE_RECEIVED, Readings

log = logging.getLogger(__name__)

_BEYOND_TRUTH_S = 0.5
"""A reading this near to the first or last row of the truth is taken to be from there."""


def load_samples(site: Site, recordings: Sequence[Path], on_progress: Callable[[int], None] | None = None) -> Samples:
    truths = [load_truth(truth_path(recording), site) for recording in recordings]
    parts = []
    for recording, truth in zip(recordings, truths, strict=True):
        readings = _read(site, recording, on_progress)
        floor, places = _true_places(site, readings, truth)
        source = np.array([site.anchor_index.get(name, -1) for name in readings.names], np.int32)[readings.other]
        used = (floor >= 0) & (source >= 0)
        if not used.any():
            cause = "has no reading of an anchor by a device of its truth, within that device's times"
            raise InputError(f"{cause}; check the site's id, the devices' ids and the clock", recording)
        columns = (source, floor, places, readings.rssi.astype(np.float64), (readings.flags & DEVICE_RECEIVED) > 0)
        parts.append([column[used] for column in columns])
    return Samples(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _read(site: Site, recording: Path, on_progress: Callable[[int], None] | None) -> Readings:
    ingest, problems = Ingest(site), ProblemLog()
    parts = []
    for message in read_recordings([recording], on_progress):
        parts += [batch.readings for batch in ingest.accept(message) if len(batch.readings)]
        if ingest.problems:
            problems.drain(ingest.problems, message.arrival)
    readings = Readings.join(parts + [batch.readings for batch in ingest.flush()])
    return readings.take(~RecentReadings().repeats(readings, 0)) if len(readings) else readings


def _true_places(site: Site, readings: Readings, truth: list[TruthRow]) -> tuple[I32, F64]:
    """Each reading's floor and place. The floor is -1 outside the truth, and between rows on different floors."""
    tracks: defaultdict[str, list[tuple[float, float, float, int]]] = defaultdict(list)
    for row in truth:
        tracks[row.device].append((row.t, row.x, row.y, site.floor_index(row.floor) or 0))
    floor, places = np.full(len(readings), -1, np.int32), np.zeros((len(readings), 2))
    order = np.argsort(readings.subject, kind="stable")
    subjects, starts = np.unique(readings.subject[order], return_index=True)
    for subject, rows in zip(subjects.tolist(), np.split(order, starts[1:]), strict=False):
        if track := tracks.get(readings.names[subject]):
            times, x, y, floors = np.array(track).T
            t = readings.t[rows]
            after = np.searchsorted(times, t)
            before, after = np.maximum(after - 1, 0), np.minimum(after, len(times) - 1)
            known = (t >= times[0] - _BEYOND_TRUTH_S) & (t <= times[-1] + _BEYOND_TRUTH_S)
            floor[rows] = np.where(known & (floors[before] == floors[after]), floors[before], -1)
            places[rows] = np.column_stack((np.interp(t, times, x), np.interp(t, times, y)))
    return floor, places
