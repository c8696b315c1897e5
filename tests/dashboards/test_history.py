"""The SQLite history: its periods, reports, expiry and erasure, and what it does when a file fails."""

import sqlite3
from dataclasses import replace
from datetime import datetime

import pytest
from msgspec import structs

from aisleway.errors import NewerVersionError
from aisleway.messages import Event, Position
from dashboards.history import reports
from dashboards.history.erasure import erase
from dashboards.history.periods import parse_period
from dashboards.history.sink import HistorySink
from tests.made_up_shop import SHOP, quarter


def seconds(text):
    return int(datetime.fromisoformat(text).timestamp())


NOON = seconds("2026-03-10T12:00+03:00")
TODAY = parse_period("today", "Europe/Istanbul", NOON)


def filled(folder, outputs):
    history = HistorySink(["../shop"], folder)
    history.add("../shop", outputs)
    history.flush()
    return history, history.databases["../shop"]


def trip(device, t):
    visit = Event(f"exit/{device}/{t}", t + 9, "exit", device, "West", start=t, end=t + 9, group="shopper")
    return [*(Position(t + s, device, "1", s, 1, 2.0) for s in range(10)), visit]


@pytest.mark.parametrize(
    ("period", "start", "end"),
    [
        ("today", "2026-03-29T00:00+00:00", "2026-03-30T00:00+01:00"),
        ("yesterday", "2026-03-28T00:00+00:00", "2026-03-29T00:00+00:00"),
        ("week", "2026-03-23T00:00+00:00", "2026-03-30T00:00+01:00"),
        ("hour", "2026-03-29T22:15+01:00", "2026-03-29T23:30+01:00"),
        ("2026-07-01/2026-07-02", "2026-07-01T00:00+01:00", "2026-07-03T00:00+01:00"),
    ],
)
def test_a_period_follows_the_sites_clocks_even_on_the_day_that_they_change(period, start, end):
    assert parse_period(period, "Europe/London", seconds("2026-03-29T23:20+01:00"))[:2] == (
        seconds(start),
        seconds(end),
    )


@pytest.mark.parametrize("period", ["", "/", "2026-02-30/2026-03-01", "2026-03-02/2026-03-01", "9999-12-31/9999-12-31"])
def test_a_period_that_makes_no_sense_is_refused(period):
    with pytest.raises(ValueError, match="a period"):
        parse_period(period, "UTC", NOON)


def test_quarters_add_up_within_the_day_and_a_repeated_one_counts_once_after_a_restart(tmp_path):
    early = structs.replace(quarter(NOON), visitors=1)
    filled(tmp_path, [quarter(TODAY.start - 900), early, quarter(NOON + 7200)])[0].close()
    _, database = filled(tmp_path, [quarter(NOON), quarter(NOON + 7200)])
    report = reports.report(database, replace(SHOP, timezone="Europe/Istanbul"), TODAY)
    assert (report.visitors, report.mean_stay_s, report.peak, report.mean_wait_s) == (24, 300, 7, 90)
    assert [(bar.label, bar.visitors) for bar in report.bars] == [("12:00", 12), ("13:00", 0), ("14:00", 12)]
    assert sorted(reports.heat(database, "1", TODAY)[1]) == [(5, 11, 1200), (31, 5, 20)]
    assert [path.name for path in tmp_path.glob("*.sqlite")] == ["..%2Fshop.sqlite"]


def test_data_about_devices_expires_and_totals_stay(tmp_path):
    later = NOON + 31 * 86_400
    history, database = filled(tmp_path, [*trip("old", NOON), *trip("cart", NOON), *trip("cart", later), quarter(NOON)])
    history.expire(later)
    assert database.rows("SELECT id FROM devices") == database.rows("SELECT device FROM events") == [("cart",)]
    assert database.rows("SELECT t FROM trail") == [(later,), (later + 5,)]
    assert reports.report(database, SHOP, TODAY).visitors == 12


def test_an_erased_device_is_in_no_byte_of_the_files(tmp_path):
    _, database = filled(tmp_path, [*trip("to-be-forgotten", NOON), *trip("other", NOON), quarter(NOON)])
    assert any(b"to-be-forgotten" in path.read_bytes() for path in tmp_path.iterdir())
    assert erase(tmp_path / "..%2Fshop.sqlite", ["to-be-forgotten"]) == (2, 1)
    assert not any(b"to-be-forgotten" in path.read_bytes() for path in tmp_path.iterdir())
    assert len(database.rows("SELECT * FROM trail")) == len(reports.trail(database, "other")) == 2
    assert reports.report(database, SHOP, TODAY).visitors == 12


def test_outputs_that_cannot_be_written_are_kept_for_the_next_flush(tmp_path):
    history, database = filled(tmp_path, [])
    database.rows("PRAGMA query_only = ON")
    history.add("../shop", [quarter(NOON)])
    with pytest.raises(OSError, match="cannot be written"):
        history.flush()
    database.rows("PRAGMA query_only = OFF")
    history.flush()
    assert reports.report(database, SHOP, TODAY).visitors == 12


def test_a_damaged_history_is_set_aside_and_a_newer_one_is_left_alone(tmp_path):
    path = tmp_path / "shop.sqlite"
    path.write_bytes(b"not a database" * 100)
    HistorySink(["shop"], tmp_path).close()
    assert (tmp_path / "shop.sqlite.unusable").read_bytes() == b"not a database" * 100
    connection = sqlite3.connect(path)
    connection.execute("PRAGMA user_version = 2")
    connection.close()
    with pytest.raises(NewerVersionError, match="version 2"):
        HistorySink(["shop"], tmp_path)
