"""One site's history. Only `devices`, `trail` and `events` tell of a device, and only they expire.

Each row has a key that a replay gives it again, so writing twice changes nothing.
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
HEAT_CELL = np.dtype([("x", "<f4"), ("y", "<f4"), ("shopper_s", "<u4")])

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


class HistoryDatabase:
    """Any thread may call it."""

    def __init__(self, path: Path | None) -> None:
        """None keeps it in memory. A damaged file is set aside; one from a newer Aisleway is an error."""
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
        with self._lock:
            return self._connection.execute(query, values).fetchall()

    def write(self, positions: Sequence[Position], events: Iterable[Event], totals: Iterable[Totals]) -> None:
        """All or nothing. Raises OSError."""
        with self._changing() as connection:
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
        with self._changing() as connection:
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
    def _changing(self) -> Iterator[sqlite3.Connection]:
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
    if path and not path.exists():
        with suppress(OSError):  # SQLite then says why. Its log takes the file's mode.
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


def _replace_totals(connection: sqlite3.Connection, q: Totals) -> None:
    heat = [(floor, q.cell_m, np.array(cells, HEAT_CELL).tobytes()) for floor, cells in q.heat.items()]
    tables: tuple[Sequence[tuple[object, ...]], ...] = (
        [(q.until - q.t, q.day, q.hour, q.visitors, q.stays, q.stay_s, q.shopper_s, q.peak)],
        [(name, z.visits, z.dwell_s, z.shopper_s, z.peak) for name, z in q.zones.items()],
        q.flows,
        list(q.shelves.items()),
        heat,
    )
    for table, rows in zip(_TOTALS_TABLES, tables, strict=True):
        if rows:
            marks = ", ?" * len(rows[0])
            connection.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?{marks})", [(int(q.t), *r) for r in rows])
