"""Records the walks of one shard's selected devices, from the same readings and steps that its track stage uses."""

from collections.abc import Callable

import numpy as np

from streams.learning.sampling.limits import SampleLimits
from streams.learning.sampling.open_walk import OpenWalk
from streams.learning.sampling.selection import DeviceSelector
from streams.learning.walks import Walk
from streams.stages.records import IngestBatch, MotionMessage, Readings
from streams.stages.track.duplicates import RecentReadings
from streams.stages.track.stage import FRESH_S
from streams.stages.track.steps import StepCollector


class ShardRecorder:
    """Turns one shard's batches into walks. Only the selected devices cost more than a look-up of their id."""

    def __init__(self, limits: SampleLimits, is_known: Callable[[str], bool], new_visitor: Callable[[], int]) -> None:
        self.open: dict[str, OpenWalk] = {}
        """The walk of each device that is being recorded."""
        self.selector = DeviceSelector(limits)
        self._limits, self._is_known, self._new_visitor = limits, is_known, new_visitor
        self._batches: list[IngestBatch] = []
        self._done: int | None = None
        self._recent, self._steps = RecentReadings(), StepCollector()

    def accept(self, batch: IngestBatch, max_open: float) -> list[Walk]:
        """Queue a batch, record its tick if it closes one, and return the walks that have ended."""
        self._batches.append(batch)
        tick = batch.tick
        # As in the track stage, what comes for a closed tick goes with the next one, and is judged by its age.
        if not batch.closes or (self._done is not None and tick <= self._done):
            return []
        self._done = tick
        due = [each for each in self._batches if each.tick <= tick]
        self._batches = [each for each in self._batches if each.tick > tick]
        ended = self._end_walks(tick)
        self._select(due, max_open - len(self.open), tick)
        self._record_readings(Readings.join([self._of_recorded(each.readings) for each in due]), tick)
        self._record_steps([motion for each in due for motion in each.motions if motion.device in self.open], tick)
        return ended

    def _end_walks(self, tick: int) -> list[Walk]:
        over = [device for device, walk in self.open.items() if walk.is_over(tick, self._limits.max_walk_bytes)]
        for device in over:
            self.selector.rest(device, tick)
        return [walk for device in over if (walk := self.open.pop(device).to_walk())]

    def _select(self, batches: list[IngestBatch], places: float, tick: int) -> None:
        """Open a walk for each device that gets a place."""
        heard: list[str] = []
        for batch in batches:
            subjects = np.flatnonzero(np.bincount(batch.readings.subject))
            heard += map(batch.readings.names.__getitem__, subjects.tolist())
            heard += (motion.device for motion in batch.motions)
        for device in self.selector.select(heard, self.open, places, tick):
            visitors = self.selector.visitors
            if device not in visitors:
                visitors[device] = self._new_visitor()
            self.open[device] = OpenWalk(visitors[device], tick)

    def _of_recorded(self, readings: Readings) -> Readings:
        recorded = np.fromiter(map(self.open.__contains__, readings.names), np.bool_, len(readings.names))
        rows = recorded[readings.subject]
        return readings if rows.all() else readings.take(rows).compact()

    def _record_readings(self, readings: Readings, tick: int) -> None:
        """Add the fresh readings to their devices' walks. Beyond the cap, those of unknown emitters go first."""
        if not len(readings):
            return
        fresh = np.flatnonzero(~self._recent.find_duplicates(readings, tick) & (readings.t >= tick - FRESH_S))
        known_name = np.fromiter(map(self._is_known, readings.names), np.bool_, len(readings.names))
        known = known_name[readings.other] | known_name[readings.address]
        fresh = fresh[np.argsort(readings.subject[fresh], kind="stable")]
        subjects, starts = np.unique(readings.subject[fresh], return_index=True)
        cap = self._limits.max_readings_per_tick
        for subject, rows in zip(subjects.tolist(), np.split(fresh, starts[1:]), strict=False):
            kept = np.sort(rows[np.argsort(~known[rows], kind="stable")[: int(cap)]]) if len(rows) > cap else rows
            self.open[readings.names[subject]].add_readings(readings, kept, int(np.count_nonzero(known[kept])), tick)

    def _record_steps(self, motions: list[MotionMessage], tick: int) -> None:
        self._steps.accept(motions, tick)
        for motion in motions:
            self.open[motion.device].last_heard = tick
        if self._steps.phones:
            started = [device for device, walk in self.open.items() if walk.start is not None]
            for i, steps in self._steps.pop_due({device: i for i, device in enumerate(started)}, tick).items():
                self.open[started[i]].add_steps(steps, tick)
