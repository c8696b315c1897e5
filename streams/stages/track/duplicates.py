"""A reading that comes twice counts once."""

import numpy as np
from msgspec import Struct, field

from aisleway.arrays import I64, Bool
from aisleway.ids import id_hash
from streams.stages.records import Readings

_REMEMBERED_TICKS = 8
"""Longer than any reading stays fresh, so a repeat that is no longer remembered is late."""
_SAME_TIME_MS = 4
"""Android's cached Wi-Fi entries move by a millisecond or two; BLE adverts are at least 20 ms apart."""
_TIME_BITS = 24
_MIXERS = (0x2545F4914F6CDD1D, 0x1B03738712FAD5C9, 0x5851F42D4C957F2D)


class RecentReadings(Struct):
    """One sorted key per recent reading: a hash of its two ends and its strength above, its time below."""

    keys: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    ticks: I64 = field(default_factory=lambda: np.empty(0, np.int64))

    def repeats(self, readings: Readings, tick: int) -> Bool:
        """Which of these were seen before, in this tick or an earlier one. The others are remembered."""
        hashes = np.fromiter(map(id_hash, readings.names), np.int64, len(readings.names))
        strength = readings.rssi.view(np.int32) + readings.flags.astype(np.int64)
        mixed = hashes[readings.subject] * _MIXERS[0] + hashes[readings.other] * _MIXERS[1] + strength * _MIXERS[2]
        keys = (mixed >> (_TIME_BITS + 2) << _TIME_BITS) | (readings.stamp_ms & ((1 << _TIME_BITS) - 1))
        order = np.argsort(keys)
        fresh = self.ticks > tick - _REMEMBERED_TICKS
        merged = np.concatenate((self.keys[fresh], keys[order]))
        ticks = np.concatenate((self.ticks[fresh], np.full(len(keys), tick)))
        remembered = len(merged) - len(keys)
        merging = np.argsort(merged, kind="stable")  # Two sorted runs: linear time.
        merged, is_new = merged[merging], merging >= remembered
        close = np.diff(merged) <= _SAME_TIME_MS
        repeat = np.zeros(len(merged), np.bool_)
        repeat[1:] = close & is_new[1:]
        repeat[:-1] |= close & is_new[:-1] & ~is_new[1:]
        self.keys, self.ticks = merged[~repeat], ticks[merging[~repeat]]
        result = np.zeros(len(keys), np.bool_)
        result[order[merging[repeat] - remembered]] = True
        return result
