"""The SQLite database that holds one site's history.

Only the tables `devices`, `trail` and `events` hold data about single devices, and expire after the site's retention
period. The others hold anonymous totals for each quarter of an hour. A replayed output gets the same key again, so
writing it twice changes nothing.
"""

import logging
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from aisleway.analytics_messages import Totals
from aisleway.errors import InputError, NewerVersionError, with_location
from aisleway.messages import Event, Position

log = logging.getLogger(__name__)

VERSION = 1
"""The version of the schema, stored as SQLite's `user_version`."""
HEAT_CELL = np.dtype([("x", "<f4"), ("y", "<f4"), ("shopper_s", "<u4")])
"""The stored form of a heat map cell: its centre in metres, and the seconds that shoppers spent in it."""

_SCHEMA = f"""
BEGIN;
CREATE TABLE devices (key INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, first REAL, t REAL, floor TEXT, x REAL, y REAL,
    zone TEXT);
CREATE TABLE trail (device INTEGER NOT NULL REFERENCES devices ON DELETE CASCADE, t INTEGER, floor TEXT, x REAL, y REAL,
    PRIMARY KEY (device, t)) WITHOUT ROWID;
CREATE TABLE events (t REAL, id TEXT, kind TEXT, device TEXT, "group" TEXT, zone TEXT, anchor TEXT, start REAL,
    "end" REAL, detail TEXT, PRIMARY KEY (kind, t, id)) WITHOUT ROWID;
CREATE INDEX events_by_device ON events (device);
CREATE TABLE quarters (t INTEGER PRIMARY KEY, seconds, day TEXT, hour, visitors, stays, stay_s, shopper_s, peak);
CREATE TABLE visits (t INTEGER, zone TEXT, visits, dwell_s, shopper_s, peak, PRIMARY KEY (t, zone)) WITHOUT ROWID;
CREATE TABLE flows (t INTEGER, origin TEXT, goal TEXT, moves, PRIMARY KEY (t, origin, goal)) WITHOUT ROWID;
CREATE TABLE shelves (t INTEGER, shelf TEXT, stops, PRIMARY KEY (t, shelf)) WITHOUT ROWID;
CREATE TABLE heat (t INTEGER, floor TEXT, cell_m REAL, cells BLOB, PRIMARY KEY (floor, t));
PRAGMA user_version = {VERSION};
COMMIT;
"""
_TOTALS_TABLES = ("quarters", "visits", "flows", "shelves", "heat")
_BUSY_S = 1.0
"""How long to wait for a locked database before giving up."""


class HistoryDatabase:
    """A thread-safe connection to one site's history."""

    def __init__(self, path: Path | None) -> None:
        """Open or create the history at `path`, or in memory if that is None.

        A damaged file is renamed and replaced by an empty history. A file from a newer Aisleway is an error.
        """
        self._lock = threading.Lock()
        try:
            self._connection = open_history(path)
        except sqlite3.OperationalError as error:
            raise InputError(f"cannot be the history: {error}", path) from None
        except sqlite3.DatabaseError as error:
            assert path is not None
            aside = path.replace(path.with_name(f"{path.name}.unusable"))
            log.warning(with_location(f"{error}; it is set aside as {aside.name}, and the history starts afresh", path))
            self._connection = open_history(path)

    def rows(self, query: str, *values: object) -> list[Any]:
        """Run an SQL query with `values` as its parameters, and return all its rows."""
        with self._lock:
            return self._connection.execute(query, values).fetchall()

    def write(self, positions: Sequence[Position], events: Iterable[Event], totals: Iterable[Totals]) -> None:
        """Store positions, events and totals in one transaction. Raises OSError, and then stores none of them."""
        with self._transaction() as connection:
            connection.executemany(
                "INSERT INTO devices VALUES (NULL, ?1, ?2, ?2, ?3, ?4, ?5, ?6) ON CONFLICT (id) DO UPDATE "
                "SET t = ?2, floor = ?3, x = ?4, y = ?5, zone = ?6 WHERE ?2 >= t",
                [(p.device, p.t, p.floor, p.x, p.y, p.zone) for p in positions],
            )
            connection.executemany(
                "INSERT OR REPLACE INTO trail SELECT key, ?, ?, ?, ? FROM devices WHERE id = ?",
                [(int(p.t), p.floor, p.x, p.y, p.device) for p in positions],
            )
            connection.executemany(
                "INSERT OR REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                [(e.t, e.id, e.kind, e.device, e.group, e.zone, e.anchor, e.start, e.end, e.detail) for e in events],
            )
            for quarter in totals:
                _replace_totals(connection, quarter)

    def expire(self, devices_before: float, totals_before: float = 0.0) -> None:
        """Delete the devices, trails and events from before `devices_before`, and totals from before `totals_before`.

        Both are Unix times. By default all totals are kept.
        """
        with self._transaction() as connection:
            for statement in (
                "DELETE FROM devices WHERE t < ?1",
                "DELETE FROM trail WHERE device IN (SELECT key FROM devices WHERE first < ?1) AND t < ?1",
                "UPDATE devices SET first = ?1 WHERE first < ?1",
                "DELETE FROM events WHERE t < ?1",
            ):
                connection.execute(statement, (devices_before,))
            for table in _TOTALS_TABLES if totals_before else ():
                connection.execute(f"DELETE FROM {table} WHERE t < ?", (totals_before,))

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """Hold the lock and a transaction for the block. A busy database or an SQLite error is raised as OSError."""
        if not self._lock.acquire(timeout=_BUSY_S):
            raise OSError("the history is busy with a long report")
        try:
            with self._connection:
                yield self._connection
        except sqlite3.Error as error:
            raise OSError(f"the history cannot be written: {error}") from None
        finally:
            self._lock.release()


def open_history(path: Path | None, busy_s: float = _BUSY_S) -> sqlite3.Connection:
    """Return a connection to the history at `path`, or to one in memory, creating the schema if it is missing.

    A new file is readable by its owner only. Raises NewerVersionError and sqlite3.Error.
    """
    if path and not path.exists():
        with suppress(OSError):  # SQLite reports the cause below. Its write-ahead log inherits this mode.
            path.touch(mode=0o600)
    connection = sqlite3.connect(path or ":memory:", timeout=busy_s, check_same_thread=False)
    try:
        [version] = connection.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            cause = f"is a history of version {version}; this Aisleway reads up to version {VERSION}"
            raise NewerVersionError(cause, path)
        for setting in ("journal_mode = WAL", "synchronous = NORMAL", "foreign_keys = ON", "secure_delete = ON"):
            connection.execute(f"PRAGMA {setting}")
        if version == 0:
            connection.executescript(_SCHEMA)
    except BaseException:
        connection.close()
        raise
    return connection


def _replace_totals(connection: sqlite3.Connection, totals: Totals) -> None:
    """Store one quarter of an hour's totals, replacing the rows that have the same keys."""
    heat = [(floor, totals.cell_m, np.array(cells, HEAT_CELL).tobytes()) for floor, cells in totals.heat.items()]
    tables: tuple[Sequence[tuple[object, ...]], ...] = (
        [
            (
                totals.until - totals.t,
                totals.day,
                totals.hour,
                totals.visitors,
                totals.stays,
                totals.stay_s,
                totals.shopper_s,
                totals.peak,
            )
        ],
        [(name, z.visits, z.dwell_s, z.shopper_s, z.peak) for name, z in totals.zones.items()],
        totals.flows,
        list(totals.shelves.items()),
        heat,
    )
    for table, rows in zip(_TOTALS_TABLES, tables, strict=True):
        if rows:
            placeholders = ", ?" * len(rows[0])
            connection.executemany(
                f"INSERT OR REPLACE INTO {table} VALUES (?{placeholders})", [(int(totals.t), *r) for r in rows]
            )
