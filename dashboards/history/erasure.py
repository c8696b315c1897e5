"""Erasing devices from a history's file, which `serve` may have open."""

import sqlite3
from collections.abc import Collection
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from aisleway.errors import InputError
from dashboards.history.database import open_history

_BUSY_S = 30.0


class Erased(NamedTuple):
    positions: int
    events: int


def erase(path: Path, devices: Collection[str], busy_s: float = _BUSY_S) -> Erased:
    """Once this returns, no byte of the file or of its log tells of them. Totals stay."""
    rows = [(device,) for device in devices]
    try:
        with closing(open_history(path, busy_s)) as connection:
            with connection:
                trails = "DELETE FROM trail WHERE device IN (SELECT key FROM devices WHERE id = ?)"
                positions = connection.executemany(trails, rows).rowcount
                events = connection.executemany("DELETE FROM events WHERE device = ?", rows).rowcount
                connection.executemany("DELETE FROM devices WHERE id = ?", rows)
            # `secure_delete` clears the rows, but not the copies that were left in pages as the rows moved about.
            connection.execute("VACUUM")
            is_busy, *_ = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
    except sqlite3.Error as error:
        raise InputError(f"the erasing was not finished: {error}", path) from None
    if is_busy:
        raise InputError("the rows are gone, but a program that reads the history keeps them in its log", path)
    return Erased(positions, events)


def oldest_by_start(path: Path, start: str) -> float | None:
    """The earliest time at which the history tells of a device whose id begins so."""
    query = """SELECT min(t) FROM (SELECT first AS t, id AS device FROM devices UNION ALL SELECT t, device FROM events)
        WHERE instr(device, ?) = 1"""
    try:
        with closing(open_history(path, _BUSY_S)) as connection:
            oldest: float | None = connection.execute(query, (start,)).fetchone()[0]
    except sqlite3.Error as error:
        raise InputError(f"cannot be read: {error}", path) from None
    return oldest
