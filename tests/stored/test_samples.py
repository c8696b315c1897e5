"""What each version stored is opened by today's code, and what a later one stored is refused and left alone."""

import asyncio
import gzip
import json
import math
import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from click.testing import CliRunner

from aisleway.errors import InputError
from aisleway.files.recordings import read_recordings
from aisleway.files.spool import Spool
from aisleway.messages import Event, Position
from aisleway.net.broker import parse_broker_url
from aisleway.site.folder import load_site
from aisleway.site.truth import load_truth
from dashboards.history import reports
from dashboards.history.database import HistoryDatabase
from dashboards.history.periods import parse_period
from dashboards.phone_links import Grant, PhoneLinks
from dashboards.survey_recorder import SurveyRecorder
from gateways.agent.uploader import Uploader
from localizers.interface import Correction
from localizers.particles.state.cloud import LEVEL, QUANTITIES
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import load_radio_model
from localizers.survey_model import load_model
from streams.cluster.bridged_site import BridgedSite
from streams.cluster.checkpoint_store import CheckpointStore
from streams.cluster.chunks import ChunkAssembler, split
from streams.learning.folder import LearningFolder
from streams.learning.sample_file import decode_sample
from streams.learning.shelf import ModelShelf
from streams.live.checkpoints import CheckpointFiles
from streams.pipeline import Pipeline
from tests.stored.make_samples import (
    AGENT,
    LAYOUT,
    SAMPLES,
    SAVED_AT,
    T,
    clocks_at,
    heard,
    main,
    records_of,
    tracker_layout,
    work,
    worker_of,
)


@pytest.fixture(params=sorted(path.name for path in SAMPLES.iterdir()))
def stored(request, tmp_path):
    return shutil.copytree(SAMPLES / request.param, tmp_path / "stored")


@pytest.fixture
def site(stored):
    return load_site(stored / "site")


def resume(stored):
    site = load_site(stored / "site")
    return CheckpointFiles(stored / "data").resume("room", lambda: Pipeline(site, load_radio_model(site)), SAVED_AT)


def resume_worker(stored):
    saved = CheckpointStore(None, "", 0, "0").take_over({b"0/1/1/0": (stored / "kafka/worker.record").read_bytes()})
    return worker_of(load_site(stored / "site"), saved)


def resume_bridge(stored):
    async def resumed():
        never_joined, router = parse_broker_url("mqtt://127.0.0.1"), SimpleNamespace(has_one_site=True)
        bridge = BridgedSite(load_site(stored / "site"), never_joined, LAYOUT, None, router, ())
        bridge.resume({b"room/1/1/0": (stored / "kafka/bridge.record").read_bytes()}, None)
        return bridge

    return asyncio.run(resumed())


def one_anchor_heard():
    """Five seconds of what says only that the phone is 10 m from a corner. Its place must come from the checkpoint."""
    for second in range(5):
        message = heard(SAVED_AT + second)
        payload = json.loads(message.payload)
        yield message._replace(payload=json.dumps(payload | {"readings": payload["readings"][1:2]}).encode())


def assert_the_phone_is_still_followed(outputs):
    positions = [output for output in outputs if isinstance(output, Position)]
    assert {SAVED_AT + second for second in range(5)} <= {position.t for position in positions}
    assert max(math.hypot(position.x - 2, position.y - 2) for position in positions) < 2
    (visit,) = [output for output in outputs if isinstance(output, Event) and output.kind == "exit"]
    assert (visit.device, visit.zone, visit.start) == ("phone", "West", pytest.approx(T, abs=5))


def test_a_site(site):
    assert (site.id, site.timezone, site.limits, site.privacy.keep_positions_days) == (
        "room",
        "Europe/Berlin",
        {"West": 3},
        7,
    )
    assert [(a.id, a.x, a.y) for a in site.anchors] == [("sw", 0, 0), ("se", 12, 0), ("ne", 12, 12), ("nw", 0, 12)]
    assert site.floors[0].plan.zones["West"].bounds == (0, 0, 6, 12)


def test_a_recording_and_its_truth(stored, site):
    truth = load_truth(stored / "walk.truth.csv", site)
    assert (len(truth), truth[-1]) == (93, (T + 110, "phone", 11, 10, "1"))
    assert [message.arrival for message in read_recordings([stored / "walk.jsonl.gz"])] == [row.t for row in truth]


def test_a_model_has_what_was_surveyed_and_locates(stored, site):
    model = load_model(stored / "survey.model")
    assert {anchor.name for anchor in model.anchors} == {"sw", "se", "ne", "nw"}
    assert model.level_db - 10 * model.exponent == pytest.approx(-59 - 20, abs=1)  # Free space, at 10 m.
    pipeline = Pipeline(site, load_radio_model(site, stored / "survey.model"))
    outputs = [output for second in range(20) for output in pipeline.accept(heard(T + second, 8, 6))]
    last = [output for output in outputs if isinstance(output, Position)][-1]
    assert math.hypot(last.x - 8, last.y - 6) < 1


def test_the_checkpoint_of_serve_goes_on_tracking(stored):
    pipeline = resume(stored)
    outputs = [output for message in one_anchor_heard() for output in pipeline.accept(message)]
    assert_the_phone_is_still_followed(outputs + pipeline.finish())


def test_the_checkpoints_of_a_bridge_and_a_worker_go_on_tracking(stored):
    bridge, worker = resume_bridge(stored), resume_worker(stored)
    assert bridge.outputs_offset == 17
    batches = [batch for message in one_anchor_heard() for batch in bridge._ingest.accept(message)]
    records = [(stored / "kafka/batch.record").read_bytes(), *records_of(batches + bridge._ingest.advance(T + 200))]
    assert_the_phone_is_still_followed(work(worker, records))
    assert not worker._dropped


def test_a_level_that_was_saved_as_an_offset_from_the_corrected_model_keeps_its_meaning(tmp_path, monkeypatch):
    """Version 1 saved levels so. Where every anchor is corrected by 10 dB, the phone is thus 10 dB louder."""
    stored, restored = shutil.copytree(SAMPLES / "0.1.0", tmp_path / "stored"), []
    restore = ParticleTracker.restore
    monkeypatch.setattr(ParticleTracker, "restore", lambda *given: restored.append(given) or restore(*given))
    resume(stored)
    ((tracker, slots, _),) = restored

    def levels():
        """Return the phone's level, and then each of its particles'."""
        return np.append(tracker.levels(slots), tracker.save(slots)["clouds"].reshape(QUANTITIES, -1)[LEVEL])

    saved_db, gains_db = levels(), np.full(4, 10, np.float32)
    louder = Correction(["sw", "se", "ne", "nw"], gains_db, gains_db, 0 * gains_db, np.ones(4, np.bool_))
    for _ in range(2):  # Only the first correction shifts them.
        tracker.correct(louder)
        assert levels() == pytest.approx(saved_db + 10, abs=0.01)


def test_a_history_has_its_trail_visit_and_totals(stored):
    period = parse_period("2023-11-14/2023-11-14", "UTC", T)
    with closing(HistoryDatabase(stored / "data/room.sqlite")) as history:
        trail = reports.trail(history, "phone")
        assert [t - T for t, *_ in trail[:3]] == [0, 5, 10]
        assert trail[2][1:] == ("1", pytest.approx(2, abs=1), pytest.approx(2, abs=1))
        assert [visit[:3] for visit in reports.visits(history, period)] == [("phone", "shopper", "West")]
        x, y, _ = max(reports.heat(history, "1", period)[1], key=lambda cell: cell[2])
        assert math.hypot(x - 2, y - 2) < 2


def test_the_spool_for_influxdb_gives_its_points(stored):
    with closing(Spool(stored / "data/influx", 1 << 20)) as spool:
        segment = spool.oldest()
    lines = segment.path.read_text().splitlines()
    assert len(lines) == segment.lines
    assert sum(line.startswith("position,") and "site=room" in line and "phone" in line for line in lines) >= 18


def test_a_gateways_spool_is_sent_with_its_times_after_a_reboot(stored):
    sent = []
    client = SimpleNamespace(publish=lambda topic, payload, qos: sent.append(json.loads(payload)))
    with closing(Spool(stored / "gateway-spool", 1 << 20, suffix="jsonl")) as spool:
        Uploader(AGENT, clocks_at(T + 600, "second"), spool, False).upload(client, None)
    reading = {"id": "tag", "rssi": -70, "t": T - 0.25, "tx": -59, "mac": "c1:00:00:00:00:01"}
    assert [scan["readings"] for scan in sent] == [[reading]]


def test_an_unfinished_survey_can_be_saved(stored, site):
    surveys = stored / "data/surveys"
    SurveyRecorder(site, surveys, None).save("phone", "monday")
    assert load_truth(surveys / "monday.truth.csv", site) == [(T, "phone", 2, 2, "1"), (T + 1, "phone", 3, 2, "1")]
    assert [message.arrival for message in read_recordings([surveys / "monday.jsonl.gz"])] == [T]


def test_a_phones_link_still_opens(stored):
    assert PhoneLinks(stored / "data").grant((stored / "data/link.txt").read_text()) == Grant("room", "phone", "guide")


def test_the_trackers_arrays_change_only_with_the_version_of_their_checkpoint(stored):
    then, now = json.loads((stored / "tracker-layout.json").read_text()), tracker_layout()
    assert then == now or then["version"] < now["version"]


def test_a_device_record_with_another_field_is_noticed(stored, monkeypatch, caplog):
    save = ParticleTracker.save

    def save_more(tracker, slots):
        arrays = save(tracker, slots)
        return arrays | {"devices": np.append(arrays["devices"], np.zeros(8, np.uint8))}

    monkeypatch.setattr(ParticleTracker, "save", save_more)
    checkpoints = CheckpointFiles(stored / "data")
    checkpoints.write({"room": resume(stored).save()}, SAVED_AT)
    checkpoints.wait()
    assert resume(stored) is None
    assert "set aside as room.unusable" in caplog.text


def later(data):
    """A later version may hold anything."""
    return msgspec.msgpack.encode(msgspec.msgpack.decode(data) | {"version": 99, "content": ["unknown"], "more": 1})


def rewritten(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


def later_history(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 99")


def later_spool(slot):
    (slot / f"9.v99{next(slot.glob('*.v*')).suffix}").write_bytes(b"unknown")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != "lock"}


later_state = rewritten(lambda value: split(later(ChunkAssembler().join(value)))[0])


@pytest.mark.parametrize(
    ("name", "make_later", "read", "named"),
    [
        ("site/site.yaml", rewritten(lambda _: b"new: 1\nversion: 99"), lambda f: load_site(f / "site"), "site.yaml"),
        (
            "survey.model",
            rewritten(lambda data: gzip.compress(later(gzip.decompress(data)))),
            lambda f: load_model(f / "survey.model"),
            "survey.model",
        ),
        ("data/room.checkpoint", rewritten(later), resume, "room.checkpoint"),
        ("data/room.sqlite", later_history, lambda f: HistoryDatabase(f / "data/room.sqlite"), "room.sqlite"),
        ("data/links.key", rewritten(later), lambda f: PhoneLinks(f / "data"), "links.key"),
        # With no room, so that taking over the older file first would drop it.
        ("data/influx/0", later_spool, lambda f: Spool(f / "data/influx", 1), "9.v99.lp"),
        ("gateway-spool/0", later_spool, lambda f: Spool(f / "gateway-spool", 1, suffix="jsonl"), "9.v99.jsonl"),
        ("kafka/worker.record", later_state, resume_worker, "partition's checkpoint"),
        ("kafka/worker.record", rewritten(later), resume_worker, "Kafka record"),
        ("kafka/bridge.record", later_state, resume_bridge, "bridge's checkpoint"),
        (
            "kafka/batch.record",
            later_state,
            lambda f: work(resume_worker(f), [(f / "kafka/batch.record").read_bytes()]),
            "stage's record",
        ),
    ],
)
def test_a_later_version_is_refused_by_name_and_nothing_changes(stored, name, make_later, read, named):
    make_later(stored / name)
    before = contents(stored)
    with pytest.raises(InputError, match=f"{named}.* version 99"):
        read(stored)
    assert contents(stored) == before


def test_a_later_survey_is_named_and_never_overwritten(stored, site, caplog):
    rewritten(later)(stored / "data/surveys/open/monday.survey")
    before, recorder = contents(stored), SurveyRecorder(site, stored / "data/surveys", None)
    assert "monday.survey: is an unfinished survey of version 99" in caplog.text
    with pytest.raises(InputError, match="Choose another name"):
        recorder.start("phone", "monday")
    assert contents(stored) == before


def test_samples_are_replaced_only_when_asked(stored):
    (stored / "survey.model").write_bytes(b"old")
    assert "--overwrite" in CliRunner().invoke(main, [str(stored)]).output
    assert CliRunner().invoke(main, [str(stored / "site"), "--overwrite"]).exit_code == 1
    assert (stored / "survey.model").read_bytes() == b"old"
    assert CliRunner().invoke(main, [str(stored), "--overwrite"]).exit_code == 0
    assert load_model(stored / "survey.model").site == "room"
    shelf = ModelShelf(LearningFolder.of_site(stored / "data", "room"))
    assert load_model(shelf.model_path(shelf.read().in_force.number)).surveyed.site == "room"
    assert decode_sample(shelf.folder.sample_path.read_bytes()).sample.walks
