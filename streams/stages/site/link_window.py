"""Averages the readings between anchors over a sliding window, keeping one mean for each link and period."""

import numpy as np
from msgspec import Struct

from aisleway.arrays import F32, F64, I32, I64
from localizers.calibration.links import AnchorLinks

PERIOD_S = 20
WINDOW_S = 300
"""The length of the window, as in Qiu, Lin and Tseng. A change holds the majority of it after half this time."""

_EMITTER_BITS = 20


class _Period(Struct):
    """The mean RSSI and the count of readings of each link in one period. `start` is the tick that closed it."""

    start: int
    links: I64
    rssi: F32
    readings: F32


class LinkWindow(Struct):
    """Holds the window's closed periods, and the raw readings of the period that is still open."""

    periods: list[_Period] = []
    open_links: list[I64] = []
    open_rssi: list[F32] = []

    def add(self, receiver: I32, emitter: I32, rssi: F32) -> None:
        """Add readings to the open period. Receivers and emitters are indices of anchors."""
        self.open_links.append((receiver.astype(np.int64) << _EMITTER_BITS) + emitter)
        self.open_rssi.append(rssi)

    def close_period(self, tick: int) -> None:
        """Reduce the open period to one mean per link, and drop the periods that have left the window."""
        if self.open_links:
            links, link, readings = np.unique(np.concatenate(self.open_links), return_inverse=True, return_counts=True)
            means = np.bincount(link, np.concatenate(self.open_rssi)) / readings
            self.periods.append(_Period(tick, links, means.astype(np.float32), readings.astype(np.float32)))
        self.open_links, self.open_rssi = [], []
        self.periods = [period for period in self.periods if period.start > tick - WINDOW_S]

    def shift(self, emitter_db: F32) -> None:
        """Add to every reading the value of its emitter."""
        mask = (1 << _EMITTER_BITS) - 1
        for period in self.periods:
            period.rssi = period.rssi + emitter_db[period.links & mask]
        pairs = zip(self.open_links, self.open_rssi, strict=True)
        self.open_rssi = [rssi + emitter_db[links & mask] for links, rssi in pairs]

    def links(self) -> AnchorLinks:
        """Return each link's interquartile mean over the periods, which a forklift in the way for a minute does not
        move.

        A link that has not been heard for half the window is left out, because its ends may be out of range.
        """
        since = self.periods[-1].start - WINDOW_S // 2
        current = np.concatenate([period.links for period in self.periods if period.start > since])
        kept = np.isin(np.concatenate([period.links for period in self.periods]), current)
        keys, rssi, readings = (
            np.concatenate([getattr(period, column) for period in self.periods])[kept]
            for column in ("links", "rssi", "readings")
        )
        order = np.lexsort((rssi, keys))
        links, first, link, counts = np.unique(keys[order], return_index=True, return_inverse=True, return_counts=True)
        rank, trimmed = np.arange(len(keys)) - first[link], (counts // 4)[link]
        middle: F64 = ((rank >= trimmed) & (rank < counts[link] - trimmed)).astype(np.float64)
        return AnchorLinks(
            receiver=(links >> _EMITTER_BITS).astype(np.int32),
            emitter=(links & ((1 << _EMITTER_BITS) - 1)).astype(np.int32),
            rssi=np.bincount(link, middle * rssi[order]) / np.bincount(link, middle),
            readings=np.bincount(link, readings[order]).astype(np.float64),
        )
