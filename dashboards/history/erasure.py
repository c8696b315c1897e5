"""Erases devices from a history's file, even while `serve` has it open."""

import sqlite3
from collections.abc import Collection
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from aisleway.errors import InputError
from dashboards.history.database import open_history

_BUSY_S = 30.0
"""How long to wait for another process to release the database."""


class ErasedCounts(NamedTuple):
    """The numbers of positions and events that were erased from a history."""

    positions: int
    events: int


def erase(path: Path, devices: Collection[str], busy_s: float = _BUSY_S) -> ErasedCounts:
    """Delete every trail, event and last position of `devices`, and return how many were deleted.

    Once this returns, no trace of them is left in the file or in its write-ahead log. The anonymous totals stay.
    """
    rows = [(device,) for device in devices]
    try:
        with closing(open_history(path, busy_s)) as connection:
            with connection:
                trails = "DELETE FROM trail WHERE device IN (SELECT key FROM devices WHERE id = ?)"
                positions = connection.executemany(trails, rows).rowcount
                events = connection.executemany("DELETE FROM events WHERE device = ?", rows).rowcount
                connection.executemany("DELETE FROM devices WHERE id = ?", rows)
            # `secure_delete` overwrites the rows, but not stale copies left behind when rows moved between pages.
            connection.execute("VACUUM")
            is_busy, *_ = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
    except sqlite3.Error as error:
        raise InputError(f"the erasing was not finished: {error}", path) from None
    if is_busy:
        raise InputError("the rows are gone, but a program that reads the history keeps them in its log", path)
    return ErasedCounts(positions, events)


def oldest_time_by_prefix(path: Path, prefix: str) -> float | None:
    """Return the earliest time in the history of any device whose id has the given prefix, or None if there is none."""
    query = """SELECT min(t) FROM (SELECT first AS t, id AS device FROM devices UNION ALL SELECT t, device FROM events)
        WHERE instr(device, ?) = 1"""
    try:
        with closing(open_history(path, _BUSY_S)) as connection:
            oldest: float | None = connection.execute(query, (prefix,)).fetchone()[0]
    except sqlite3.Error as error:
        raise InputError(f"cannot be read: {error}", path) from None
    return oldest
