"""The store that carries smoothed positions from the first pass over a recording to the second."""

import numpy as np

from aisleway.arrays import F32

_CHUNK_S = 64
"""The number of ticks of one device that are allocated together."""


class SmoothedTracks:
    """The smoothed estimate of every device at every tick, as rows of floor, x, y and accuracy radius."""

    def __init__(self) -> None:
        self._chunks: dict[tuple[int, int], F32] = {}
        self.levels: dict[int, float] = {}
        """The level that each device had when it was last located."""

    def row(self, key: int, tick: int) -> F32:
        """Return a writable view of a device's estimate at a tick. Its floor is -1 until it is written."""
        chunk, offset = divmod(tick, _CHUNK_S)
        if (key, chunk) not in self._chunks:
            self._chunks[key, chunk] = np.full((_CHUNK_S, 4), -1, np.float32)
        row: F32 = self._chunks[key, chunk][offset]
        return row
