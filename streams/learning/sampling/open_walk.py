"""Collects one device's readings and steps, tick by tick, until they make a walk."""

from collections import defaultdict
from collections.abc import Callable
from itertools import count

import numpy as np

from aisleway.arrays import F64, I64
from localizers.reckoning.gait import STEP_COLUMNS
from streams.learning.sampling.selection import SILENCE_S
from streams.learning.walks import MAX_WALK_S, Walk, WalkReadings
from streams.stages.records import Readings
from streams.stages.track.stage import RECKON_S

MIN_WALK_S = 8
"""The length under which a walk is dropped. The tracker has hardly found a device by then."""
MIN_KNOWN_READINGS = 3
"""The readings of known sources that a walk needs. The tracker needs as many to start a track."""

_READING_BYTES = 25
_NAME_BYTES = 100
_STEP_BYTES = 4 * STEP_COLUMNS


def walk_bytes(walk: Walk) -> int:
    """Return about how much memory a walk takes."""
    return _READING_BYTES * len(walk.readings.rssi) + _NAME_BYTES * len(walk.names) + _STEP_BYTES * len(walk.steps)


class OpenWalk:
    """The walk of a device that is being recorded. It starts with the device's first reading."""

    def __init__(self, visitor: int, tick: int) -> None:
        self.visitor = visitor
        self.start: int | None = None
        self.last_heard = tick
        """The last tick in which the device had a reading or sent its motion."""
        self._last_reading = self._last_tick = tick
        self._names: defaultdict[str, int] = defaultdict(count().__next__)
        self._readings: list[WalkReadings] = []
        self._steps: dict[int, F64] = {}
        self._known = self._bytes = 0

    @property
    def seconds(self) -> int:
        """The walk's length so far, or 0 while it is not worth keeping."""
        seconds = 0 if self.start is None else self._last_tick - self.start + 1
        return seconds if seconds >= MIN_WALK_S and self._known >= MIN_KNOWN_READINGS else 0

    def is_over(self, tick: int, max_bytes: float) -> bool:
        """Return whether the walk has ended before this tick, by silence or by its size."""
        if tick - self.last_heard > SILENCE_S or tick - self._last_reading > RECKON_S:
            return True
        is_long = self.start is not None and tick - self.start >= MAX_WALK_S
        return is_long or self._bytes + _NAME_BYTES * len(self._names) >= max_bytes

    def add_readings(self, readings: Readings, rows: I64, known: int, tick: int) -> None:
        """Add some rows of a tick's readings, of which `known` are of known sources."""
        if self.start is None:
            self.start = tick
        self.last_heard = self._last_reading = self._last_tick = tick
        self._known += known
        self._bytes += _READING_BYTES * len(rows)
        name_of: Callable[[int], str] = readings.names.__getitem__
        other, address = (
            np.fromiter(map(self._names.__getitem__, map(name_of, column[rows].tolist())), np.int32, len(rows))
            for column in (readings.other, readings.address)
        )
        second, age_s = np.full(len(rows), tick - self.start, np.int32), (tick - readings.t[rows]).astype(np.float32)
        self._readings.append(
            WalkReadings(second, other, address, readings.rssi[rows], readings.tx[rows], age_s, readings.flags[rows])
        )

    def add_steps(self, steps: F64, tick: int) -> None:
        """Add the steps that fell due in a tick in which the device was sending its motion. There may be none."""
        if self.start is not None:
            self._steps[tick - self.start] = steps
            self._bytes += _STEP_BYTES * len(steps)
            self._last_tick = tick

    def to_walk(self) -> Walk | None:
        """Return the walk so far, or None if it is not worth keeping. It still names every emitter that was heard."""
        if self.start is None or not self.seconds:
            return None
        columns = (
            np.concatenate([getattr(part, column) for part in self._readings])
            for column in WalkReadings.__struct_fields__
        )
        sensed = np.zeros(self.seconds, np.bool_)
        sensed[list(self._steps)] = True
        step_second = np.repeat(
            np.array(list(self._steps), np.int32), [len(each) for each in self._steps.values()] or 0
        )
        steps = np.concatenate([np.empty((0, STEP_COLUMNS)), *self._steps.values()], dtype=np.float32)
        return Walk(self.visitor, self.start, list(self._names), WalkReadings(*columns), sensed, step_second, steps)
