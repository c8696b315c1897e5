"""Keeps the latest few readings of each link between two anchors."""

import numpy as np

from streams.stages.records import Readings

READINGS_PER_LINK = 5

_MERGE_ROWS = 5000
"""The fewest new readings that are merged at once, since each merge sorts all that are kept."""
_MERGE_PARTS = 60


class AnchorLinks:
    """Holds up to `READINGS_PER_LINK` readings for each receiver and emitter, without duplicates."""

    def __init__(self) -> None:
        self._kept = Readings.empty()
        self._new: list[Readings] = []

    def add(self, links: Readings) -> None:
        self._new.append(links)
        if len(self._new) >= _MERGE_PARTS or sum(map(len, self._new)) >= max(_MERGE_ROWS, len(self._kept)):
            self._merge()

    def latest(self, since: float) -> Readings:
        """Return the readings that are kept and were heard after `since`, by link and then by time."""
        self._merge()
        return self._kept.take(self._kept.t > since).compact() if len(self._kept) else self._kept

    def _merge(self) -> None:
        links, self._new = Readings.join([self._kept, *self._new]), []
        if not len(links):
            return
        link = links.subject.astype(np.int64) * len(links.names) + links.other
        order = np.lexsort((links.t, link))
        is_new = np.ones(len(order), np.bool_)
        is_new[1:] = np.any([np.diff(column[order]) != 0 for column in (link, links.stamp_ms, links.rssi)], axis=0)
        order = order[is_new]
        from_end = np.searchsorted(link[order], link[order], side="right") - np.arange(len(order))
        order = order[from_end <= READINGS_PER_LINK]
        self._kept = Readings(links.names, *(getattr(links, name)[order] for name in Readings.__struct_fields__[1:]))
