"""Plays sampled walks to a localizer, several at once, each from its own first second."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aisleway.arrays import I32, Bool
from localizers.interface import Estimates, Localizer, Observations, TickReadings, TickSteps
from localizers.radio_model import DEFAULT_LEVEL_DB, RadioModel
from streams.learning.walks import Walk
from streams.stages.records import DEVICE_RECEIVED, FILTERED

FIRST_TICK = 1_000_000
"""The tick at which every walk is played from. The tracker takes tick 0 to mean never."""


class PlayedTick(NamedTuple):
    """One tick of a playback. A walk's slot is its index among the walks that are played."""

    observations: Observations
    estimates: Estimates


def sources_of(walk: Walk, model: RadioModel) -> I32:
    """Return the model's source for each reading of a walk, or -1 where the model knows none."""
    known = np.array([model.source_index.get(name, -1) for name in walk.names], np.int32)
    by_address = known[walk.readings.address]
    return np.where(by_address >= 0, by_address, known[walk.readings.other])


def play(localizer: Localizer, model: RadioModel, walks: Sequence[Walk], keys: Sequence[int]) -> Iterator[PlayedTick]:
    """Run the walks side by side, and yield each tick. A walk's random numbers come from its entry in `keys`."""
    anchors = len(model.sources.floor)
    source = np.concatenate([sources_of(walk, model) for walk in walks])
    heard = _Table(walks, source, (source >= 0) & (source < anchors))
    mapped = _Table(walks, source - anchors, source >= anchors)
    seconds = np.array([walk.seconds for walk in walks])
    for slot, key in enumerate(keys):
        localizer.start(slot, key)
    for second in range(seconds.max()):
        slots = np.flatnonzero(seconds > second).astype(np.int32)
        walked = _steps([walks[slot] for slot in slots.tolist()], second)
        partners = np.zeros((len(slots), 4), np.float32)
        observations = Observations(
            FIRST_TICK + second, slots, heard.at(second, slots), mapped.at(second, slots), walked, partners
        )
        yield PlayedTick(observations, localizer.step(observations))


class _Table:
    """The chosen readings of several walks, sorted by second and then by walk."""

    def __init__(self, walks: Sequence[Walk], source: I32, chosen: Bool) -> None:
        def joined(name: str) -> np.ndarray:
            return np.asarray(np.concatenate([getattr(walk.readings, name) for walk in walks])[chosen])

        self._walks = len(walks)
        slot = np.repeat(np.arange(len(walks)), [len(walk.readings.second) for walk in walks])[chosen]
        keys = joined("second").astype(np.int64) * len(walks) + slot
        order = np.argsort(keys, kind="stable")
        flags = joined("flags")
        columns = (
            source[chosen].astype(np.int32),
            joined("rssi"),
            np.nan_to_num(joined("tx"), nan=DEFAULT_LEVEL_DB),
            joined("age_s"),
            (flags & DEVICE_RECEIVED) > 0,
            (flags & FILTERED) > 0,
        )
        self._keys, self._columns = keys[order], [column[order] for column in columns]

    def at(self, second: int, slots: I32) -> TickReadings:
        starts = np.searchsorted(self._keys, second * self._walks + np.append(slots, self._walks))
        rows = slice(starts[0], starts[-1])
        return TickReadings._make([(starts - starts[0]).astype(np.int32), *(column[rows] for column in self._columns)])


def _steps(walks: list[Walk], second: int) -> TickSteps:
    """Return the steps of these walks that fell due in one second."""
    taken = [walk.steps[walk.step_second == second] for walk in walks]
    starts = np.cumsum([0, *map(len, taken)], dtype=np.int32)
    return TickSteps(starts, np.concatenate(taken), np.array([walk.sensed[second] for walk in walks], np.bool_))
