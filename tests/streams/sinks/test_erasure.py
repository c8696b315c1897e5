"""Tests of `forget` and of each site's retention, on SQLite, a real InfluxDB 1 and a stand-in for InfluxDB 2."""

import random
import sqlite3
import threading
import time
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from aisleway.cli import main
from aisleway.errors import InputError
from aisleway.messages import Event, Position
from aisleway.pseudonyms import KEY_VARIABLE, Pseudonyms
from aisleway.site.folder import save_site
from aisleway.site.records import Privacy
from dashboards.history.erasure import erase
from dashboards.history.sink import HistorySink
from streams.live.options import ServeOptions
from streams.live.service import Service
from streams.sinks.influx import InfluxSink
from streams.sinks.influx_address import parse_influx_url
from testbed.cluster_servers import InfluxDB
from testbed.servers import LOOPBACK, free_port, skipping_if_missing, wait_until
from tests.made_up_shop import quarter
from tests.streams.live.room import room
from tests.streams.sinks.influx_2 import TOKEN, influx_2

NOW, DAY_S = time.time() // 900 * 900, 86_400
AWKWARD = ("x' or 'a'='a", 'x" and site="room', "x\\", "/.*/", "a b,c=d; drop database shop --")


def visit(device, t=NOW):
    return [Position(t, device, "1", 1, 2, 3), Event(f"exit/{device}/{t}", t, "exit", device, "West", start=t, end=t)]


def forget(*arguments):
    return CliRunner().invoke(main, ["forget", *map(str, arguments)], catch_exceptions=False)


def fill(url, folder, **outputs_by_site):
    sink = InfluxSink(parse_influx_url(url), folder)
    with sink.running():
        for site, outputs in outputs_by_site.items():
            sink.add(site, outputs)
    assert (sink.spool.size, sink.rejected) == (0, 0)


def is_in_files(folder, text):
    return any(text.encode() in path.read_bytes() for path in folder.glob("*.sqlite*"))


@pytest.fixture(scope="module")
def influx_1(tmp_path_factory):
    with skipping_if_missing(), InfluxDB(tmp_path_factory.mktemp("influx")) as server:
        yield server


@pytest.fixture(params=[pytest.param(1, marks=pytest.mark.cluster), 2])
def influx(request, monkeypatch):
    """An empty database, with its `url`, and a function `held` that lists the site and the device of each point."""
    if request.param == 2:
        monkeypatch.setenv("AISLEWAY_INFLUX_TOKEN", TOKEN)
        with influx_2() as server:
            yield SimpleNamespace(
                url=server.url, held=lambda: sorted((p["site"], p["device"]) for p in server.points if "device" in p)
            )
        return
    server, name = request.getfixturevalue("influx_1"), f"shop{time.time_ns()}"

    def held():
        rows = [row for kind in ("position", "event") for row in server.rows(name, f"SELECT * FROM {kind}")]
        return sorted((row["site"], row["device"]) for row in rows)

    yield SimpleNamespace(url=f"{server.url}/{name}", held=held)


def test_a_device_leaves_influxdb_with_its_encounters_and_whatever_its_id_holds_takes_no_other(influx, tmp_path):
    encounter = Event("met", NOW, "encounter", "other", other="c1:a2:b3:c4:d5:e6")
    devices = ("c1:a2:b3:c4:d5:e6", *AWKWARD)
    fill(influx.url, tmp_path, room=[encounter, *(output for device in (*devices, "x") for output in visit(device))])
    for gone, spelling in enumerate(("C1-A2-B3-C4-D5-E6", *AWKWARD), 1):
        assert forget(spelling, "--influx", influx.url).exit_code == 0
        assert len(influx.held()) == 2 * (len(devices) + 1 - gone)
    assert influx.held() == [("room", "x")] * 2


def test_each_site_keeps_positions_for_its_own_days_in_both_histories_and_totals_stay(influx, tmp_path):
    brief = replace(room("joe's"), privacy=Privacy(keep_positions_days=7))
    stored = {site: [*visit("old", NOW - 8 * DAY_S), *visit("new", NOW - 6 * DAY_S)] for site in ("room", brief.id)}
    fill(influx.url, tmp_path, **stored)
    options = ServeOptions(LOOPBACK, 0, 0, data=tmp_path, influx=parse_influx_url(influx.url))
    with closing(HistorySink(stored, tmp_path)) as history:
        for site, outputs in stored.items():
            history.add(site, [*outputs, *visit("ancient", NOW - 31 * DAY_S), quarter(NOW - 400 * DAY_S)])
        history.flush()
    expected = [("joe's", "new"), ("room", "new"), ("room", "old")]
    with Service([room(), brief], options) as service:
        databases = service.history.databases

        def embedded():
            return sorted((site, *row) for site in databases for row in databases[site].rows("SELECT id FROM devices"))

        wait_until(lambda: (embedded(), influx.held()) == (expected, sorted(2 * expected)), "the old ones to go", 60)
        assert [database.rows("SELECT visitors FROM quarters") for database in databases.values()] == [[(12,)]] * 2


def test_no_byte_of_a_device_stays_in_a_busy_history_that_is_being_written(tmp_path):
    history, stop, rng = HistorySink(["room"], tmp_path), threading.Event(), random.Random(1)
    devices = [f"shopper-{rng.getrandbits(40):010x}" for _ in range(400)]
    for second in range(0, 50, 5):
        history.add("room", [output for device in rng.sample(devices, 400) for output in visit(device, NOW + second)])
        history.flush()
    (writer := threading.Thread(target=history.run, args=(stop,))).start()
    try:
        for device in devices[:3]:
            history.add("room", visit("newcomer"))
            result = forget(device.upper(), "--data", tmp_path)
            assert "room.sqlite: erased 10 positions and 10 events" in result.stdout
            assert not is_in_files(tmp_path, device)
    finally:
        stop.set()
        writer.join()
    assert history.databases["room"].rows("SELECT count(*) FROM trail") == [(397 * 10 + 1,)]
    assert all(word in result.stdout for word in ("Kafka", "InfluxDB 3", "Checkpoints", "Spools", "Recordings"))
    assert {path.stat().st_mode & 0o077 for path in tmp_path.iterdir()} == {0}


def test_no_copy_of_a_device_stays_in_the_unused_space_of_a_page(tmp_path):
    """SQLite sometimes leaves such a copy when it moves rows. This test makes one on purpose."""
    with closing(HistorySink(["room"], tmp_path)) as history:
        history.add("room", [*visit("janes-phone"), *visit("other")])
        history.flush()
        for statement in ("PRAGMA secure_delete = OFF", "DELETE FROM events WHERE device = 'janes-phone'", "COMMIT"):
            history.databases["room"].rows(statement)
    erase(tmp_path / "room.sqlite", ["janes-phone"])
    assert [is_in_files(tmp_path, device) for device in ("janes-phone", "other")] == [False, True]


def test_a_reader_that_keeps_the_log_alive_is_not_passed_off_as_success(tmp_path):
    history = HistorySink(["room"], tmp_path)
    history.add("room", visit("phone"))
    history.flush()
    with closing(sqlite3.connect(tmp_path / "room.sqlite")) as reader:
        reader.executescript("BEGIN; SELECT * FROM trail")
        with pytest.raises(InputError, match="keeps them in its log"):
            erase(tmp_path / "room.sqlite", ["phone"], busy_s=0.05)
    erase(tmp_path / "room.sqlite", ["phone"])
    assert not is_in_files(tmp_path, "phone")


def test_a_devices_pseudonyms_of_every_kept_day_go_and_a_missing_site_or_key_is_an_error(influx, tmp_path, monkeypatch):
    site = replace(room(), timezone="Pacific/Kiritimati", privacy=Privacy(pseudonyms=True, keep_positions_days=7))
    save_site(site, tmp_path / "room")
    with monkeypatch.context() as keyed:
        keyed.setenv(KEY_VARIABLE, key := "0123456789abcdef0123")
        names, times = Pseudonyms(site), [NOW - days * DAY_S for days in (0, 1, 7, 25)]
    mine, others = ([names.published_id(device, names.day(t)) for t in times] for device in ("phone", "other"))
    outputs = [output for name, t in zip(mine + others, 2 * times, strict=True) for output in visit(name, t)]
    fill(influx.url, tmp_path, room=outputs)
    history = HistorySink(["room"], tmp_path)
    history.add("room", outputs)
    history.flush()

    places = ("--data", tmp_path, "--influx", influx.url)
    assert "holds pseudonyms" in forget("phone", *places).stderr
    assert "there is no key" in forget("phone", tmp_path / "room", *places).stderr
    monkeypatch.setenv(KEY_VARIABLE, key)
    assert "name the sites" in forget("phone", "--influx", influx.url).stderr
    assert forget("phone", tmp_path / "room", *places).exit_code == 0
    assert [name for name in mine + others if is_in_files(tmp_path, name)] == others
    assert {device for _, device in influx.held()} == set(others)


def test_what_could_not_be_erased_is_an_error_and_the_rest_is_erased(tmp_path):
    history = HistorySink(["room"], tmp_path)
    history.add("room", visit("phone"))
    history.flush()
    (tmp_path / "hall.sqlite").write_bytes(b"not a database" * 100)
    result = forget("phone", "--data", tmp_path, "--influx", f"http://{LOOPBACK}:{free_port()}")
    assert (result.exit_code, is_in_files(tmp_path, "phone")) == (1, False)
    assert all(cause in result.stderr for cause in ("hall.sqlite: cannot be read", "refused"))
    for version, cause in (("v2.7.11", "401"), ("3.4.0", "cannot delete points")):
        with influx_2(version) as server:
            assert cause in forget("phone", "--influx", server.url).stderr
    (tmp_path / "empty").mkdir()
    assert "holds no history" in forget("phone", "--data", tmp_path / "empty").stderr
    assert forget("phone").exit_code == 2
