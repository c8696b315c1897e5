"""Reads survey recordings, and labels their readings and steps with true positions.

The messages pass through the ingest stage, so they are interpreted exactly as they would be live.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from aisleway.arrays import F64, I32, I64, Bool
from aisleway.errors import InputError
from aisleway.files.recordings import read_recordings
from aisleway.pseudonyms import without_pseudonyms
from aisleway.site.records import Site
from aisleway.site.truth import TruthRow, load_truth, truth_path
from localizers.mapping.fingerprints import BODY_SHIFT_M
from localizers.mapping.ground import MagneticSamples
from localizers.mapping.survey_paths import walked_path
from localizers.mapping.survey_readings import EmitterReadings
from localizers.papers.survey_fingerprints import SurveyStops, find_stops
from localizers.reckoning.gait import FIELD_ACROSS, FIELD_UP, STEP_COLUMNS, STEP_S, UNKNOWN, T
from localizers.survey import AnchorReadings, Survey
from streams.monitoring.problem_log import ProblemLog
from streams.stages.ingest.stage import IngestStage
from streams.stages.records import DEVICE_RECEIVED, WIFI, IngestBatch, Readings
from streams.stages.track.duplicates import RecentReadings
from streams.stages.track.stage import FRESH_S
from streams.stages.track.steps import StepCollector

log = logging.getLogger(__name__)

_BEYOND_TRUTH_S = 0.5
"""How long before the truth's first row, or after its last, a reading is still assigned that row's position."""
_WALKING_M_S = 0.3

Table = TypeVar("Table", AnchorReadings, EmitterReadings, MagneticSamples, SurveyStops)


class _Recorded(NamedTuple):
    """The readings of one recording without duplicates, and the steps of each of its devices."""

    readings: Readings
    ticks: I64
    """The tick of each reading."""
    steps: dict[str, F64]


class _TrueTrack:
    """One device's true path, interpolated between the rows of its truth."""

    def __init__(self, site: Site, rows: list[TruthRow], steps: F64) -> None:
        self.steps = steps
        self._times, first = np.unique([row.t for row in rows], return_index=True)
        self._floors = np.array([site.floor_index(row.floor) or 0 for row in rows], np.int32)[first]
        bearings = np.array([floor.bearing for floor in site.floors])[self._floors]
        places = np.array([(row.x, row.y) for row in rows])[first]
        self._path = walked_path(self._times, places, steps, bearings)

    def floors(self, t: F64) -> I32:
        """Return the floor index at each time, or -1 outside the truth and between rows on different floors."""
        times, floors, after = self._times, self._floors, np.searchsorted(self._times, t)
        before, after = np.maximum(after - 1, 0), np.minimum(after, len(times) - 1)
        known = (t >= times[0] - _BEYOND_TRUTH_S) & (t <= times[-1] + _BEYOND_TRUTH_S)
        return np.where(known & (floors[before] == floors[after]), floors[before], -1)

    def places(self, t: F64) -> F64:
        """Return the x and y at each time, one row per time."""
        times, places = self._path
        return np.column_stack([np.interp(t, times, column) for column in places.T])

    def ahead(self, t: F64) -> F64:
        """Return the direction of walking at each time, as a unit vector that shrinks to zero as the device stops."""
        velocity = self.places(t + 0.5) - self.places(t - 0.5)
        return np.asarray(velocity / np.maximum(np.hypot(*velocity.T), _WALKING_M_S)[:, None])


def load_survey(
    site: Site,
    recordings: Sequence[Path],
    on_progress: Callable[[int], None] | None = None,
    keep: Callable[[str], bool] | None = None,
) -> Survey:
    """Read recordings and the truth beside each into one survey, ready for fitting a model.

    If `keep` is given, only the truth's devices for which it returns true are used.
    """
    truths = [load_truth(truth_path(recording), site) for recording in recordings]
    names: dict[str, int] = {}
    devices: set[str] = set()
    samples, sightings, footsteps, sample_stops, sighting_stops = [], [], [], [], []
    stops: list[SurveyStops] = []
    for recording, truth in zip(recordings, truths, strict=True):
        readings, ticks, steps = _read(site, recording, on_progress)
        rows_of: defaultdict[str, list[TruthRow]] = defaultdict(list)
        for row in truth:
            if keep is None or keep(row.device):
                rows_of[row.device].append(row)
        no_steps = np.empty((0, STEP_COLUMNS))
        tracks = {device: _TrueTrack(site, rows, steps.get(device, no_steps)) for device, rows in rows_of.items()}
        footsteps += [_magnetic_samples(track) for track in tracks.values()]
        floor, places, ahead = _true_places(readings, tracks)
        source = np.array([site.anchor_index.get(name, -1) for name in readings.names], np.int32)[readings.other]
        of_anchors, of_others = (floor >= 0) & (source >= 0), (floor >= 0) & (source < 0)
        of_others &= readings.t >= ticks - FRESH_S
        if not (of_anchors | of_others).any():
            cause = "has no reading by or of a device of its truth, within that device's times"
            raise InputError(f"{cause}; check the site's id, the devices' ids and the clock", recording)
        received = (readings.flags & DEVICE_RECEIVED) > 0
        samples.append(
            _take(AnchorReadings(source, floor, places, readings.rssi.astype(np.float64), received), of_anchors)
        )
        numbers = np.array([names.setdefault(name, len(names)) for name in readings.names], np.int32)
        devices.update(readings.names[i] for i in np.unique(readings.subject))
        ids = (numbers[column] for column in (readings.subject, readings.other, readings.address))
        wifi = (readings.flags & WIFI) > 0
        columns = (*ids, wifi, ticks, readings.rssi, floor, places + BODY_SHIFT_M * ahead)
        sightings.append(_take(EmitterReadings._make(columns), of_others))
        used = of_anchors | of_others
        found, stop = find_stops(readings.subject[used], readings.t[used], floor[used], places[used], ahead[used])
        stop += sum(len(earlier.floor) for earlier in stops)
        stops.append(found)
        sample_stops.append(stop[of_anchors[used]])
        sighting_stops.append(stop[of_others[used]])
    mobile = np.array([name in devices or site.lists(name) for name in names], np.bool_)
    heard = _join(sightings)
    fixed = ~mobile[heard.emitter]
    at_stops = (_join(stops), np.concatenate(sample_stops), np.concatenate(sighting_stops)[fixed])
    return Survey(_join(samples), list(names), _take(heard, fixed), _join(footsteps), *at_stops)


def _take(table: Table, rows: Bool) -> Table:
    return type(table)._make(column[rows] for column in table)


def _join(tables: list[Table]) -> Table:
    return type(tables[0])._make(np.concatenate(column) for column in zip(*tables, strict=True))


def _read(site: Site, recording: Path, on_progress: Callable[[int], None] | None) -> _Recorded:
    """Pass one recording through ingest and step detection, and return its readings and steps."""
    ingest, collector, problems = IngestStage(without_pseudonyms(site), mapped=()), StepCollector(), ProblemLog()
    parts: list[tuple[int, Readings]] = []
    steps: defaultdict[str, list[F64]] = defaultdict(list)

    def keep(batches: list[IngestBatch]) -> None:
        for batch in batches:
            if len(batch.readings):
                parts.append((batch.tick, batch.readings))
            for device, taken in collector.accept(batch.motions, batch.tick):
                steps[device].append(taken)

    for message in read_recordings([recording], on_progress):
        keep(ingest.accept(message))
        if ingest.problems:
            problems.drain(ingest.problems, message.arrival)
    keep(ingest.flush())
    readings = Readings.join([readings for _, readings in parts])
    ticks = np.repeat(np.array([tick for tick, _ in parts], np.int64), [len(readings) for _, readings in parts])
    new = ~RecentReadings().find_duplicates(readings, 0) if len(readings) else np.zeros(0, np.bool_)
    return _Recorded(readings.take(new), ticks[new], {device: np.concatenate(taken) for device, taken in steps.items()})


def _true_places(readings: Readings, tracks: dict[str, _TrueTrack]) -> tuple[I32, F64, F64]:
    """Return the true floor, position and walking direction of each reading's device. An unknown floor is -1."""
    floor, (places, ahead) = np.full(len(readings), -1, np.int32), np.zeros((2, len(readings), 2))
    order = np.argsort(readings.subject, kind="stable")
    subjects, starts = np.unique(readings.subject[order], return_index=True)
    for subject, rows in zip(subjects.tolist(), np.split(order, starts[1:]), strict=False):
        if track := tracks.get(readings.names[subject]):
            t = readings.t[rows]
            floor[rows], places[rows], ahead[rows] = track.floors(t), track.places(t), track.ahead(t)
    return floor, places, ahead


def _magnetic_samples(track: _TrueTrack) -> MagneticSamples:
    """Return the magnetic field that was measured at each step of a track, with the step's true position."""
    t, field_ut = track.steps[:, T] - STEP_S / 2, track.steps[:, [FIELD_UP, FIELD_ACROSS]]
    footsteps = MagneticSamples(track.floors(t), track.places(t), np.where(field_ut == UNKNOWN, np.nan, field_ut))
    return _take(footsteps, footsteps.floor >= 0)
