"""Tests that with pseudonyms, a shopper's raw id is in nothing that is stored, published or logged."""

import gzip
import json
import logging
import re
import time
import warnings
from dataclasses import replace
from datetime import date

import msgspec
import pytest

from aisleway.errors import InputError
from aisleway.files.recordings import recording_line
from aisleway.messages import Message, output_topic
from aisleway.net.broker import parse_broker_url
from aisleway.pseudonyms import KEY_VARIABLE, pseudonyms_of
from aisleway.site.records import Privacy
from aisleway.site.truth import save_truth, truth_path
from benchmarks.scenes import START, positions_in, simulate, wandering
from dashboards.survey_recorder import Mark, Marks
from gateways.simulator.settings import SimulationSettings
from localizers.radio_model import build_radio_model, load_radio_model
from localizers.survey import fit_survey
from localizers.survey_model import save_model
from streams.cluster.bridge import Bridge, BridgeOptions
from streams.cluster.serialization import serialize
from streams.live.phone_surveys import phone_site
from streams.live.runner import Runner
from streams.mapped_emitters import mapped_emitters
from streams.mqtt.inbox import Inbox
from streams.offline.evaluate import evaluate_methods, load_truths
from streams.offline.locate import run_recordings
from streams.offline.surveys import load_survey
from streams.pipeline import Pipeline
from streams.stages import tally
from streams.stages.ingest.stage import IngestStage
from tests import scans
from tests.parsers import promises
from tests.scans import GATEWAY, devices, events, heard, run, scan

KEY, DAY = "a key for the tests alone", date(2027, 1, 15)
MIDNIGHT = 16 * 3600
"""The seconds from START to the next midnight in UTC."""
SITE = replace(scans.SITE, privacy=Privacy(pseudonyms=True))


@pytest.fixture(autouse=True)
def _key(monkeypatch):
    monkeypatch.setenv(KEY_VARIABLE, KEY)


def pseudonym(device, day=DAY):
    return pseudonyms_of(SITE, device, day, day)[-1]


def everything_kept(site, messages, caplog):
    """Return the outputs with their topics, the Kafka records, the checkpoints and the log, as lower-case text."""
    caplog.clear()
    pipeline, ingest, kept = Pipeline(site, build_radio_model(site)), IngestStage(site, 2), []
    for message in messages:
        kept += [(output_topic(site.id, output), output) for output in pipeline.accept(message)]
        kept += [serialize(site.id, 2, batch).data for batch in ingest.accept(message) + ingest.flush()]
        kept += [pipeline.save(), ingest.save(), list(ingest.problems)]
    return (msgspec.msgpack.encode([*kept, pipeline.finish()]).decode("latin-1") + caplog.text).lower()


def test_no_raw_id_and_no_key_is_in_any_output_record_checkpoint_or_log(caplog):
    caplog.set_level(logging.DEBUG)
    mac, flat = promises.MAC, promises.MAC.replace(":", "")
    messages = [sample._replace(arrival=promises.NOW + second) for second in range(4) for sample in promises.SAMPLES]
    later = [
        scan(mac, 8, {"id": "headset", "rssi": 7}, {"id": "headset\0"}, {"id": "headset"}, advertises="own-advert"),
        scan("thief", 8, advertises="own-advert"),
        scan("thief", 8, advertises=mac),
        scan(mac, 8, radio="headset"),
        scan(f"{mac}%00", 8),
        Message(
            f"aisleway/test/imu/{mac}", b'{"t": 1, "times": [], "accel": [], "advertises": "own-advert"}', START + 8
        ),
        Message(f"espresense/devices/{mac}/hall", b"{", START + 8),
        Message("ingics", f"$GPRP,{flat},AA0000000001,{flat},\n$GPRP,AA,{flat},-70,\n{flat}".encode(), START + 8),
        scan(GATEWAY, 9, batteries=[{"id": mac, "volts": 2.0}]),
    ]
    raw = [mac, flat, "headset", "own-advert", "thief", promises.UUID, "aabbccddeeff", "0a:00:00:00:00:01"]
    plain = everything_kept(promises.SITE, messages + later, caplog)
    assert [name for name in raw if name not in plain] == []
    pseudonymous = everything_kept(replace(promises.SITE, privacy=SITE.privacy), messages + later, caplog)
    assert [name for name in [*raw, KEY] if name in pseudonymous] == []
    assert f"position/{pseudonym(mac)}" in pseudonymous
    assert f"from {pseudonym(mac)}: impossible rssi 7" in pseudonymous


def test_staff_and_trolleys_keep_their_ids_and_the_devices_patterns_still_choose():
    groups = (("staff", ("badge-*",)), ("trolley", ("cart-1",)))
    site = replace(SITE, devices=("badge-*", "cart-*", "phone"), groups=groups)
    messages = [
        m for name in ("badge-1", "cart-1", "cart-2", "passer", "beacon") for m in heard({"id": name}, range(12))
    ]
    outputs, _ = run([scan("phone", 0, advertises="beacon"), *messages], site)
    expected = {"badge-1": "staff", "cart-1": "trolley", pseudonym("cart-2"): "shopper", pseudonym("phone"): "shopper"}
    assert {p.device for p in positions_in(outputs)} == expected.keys()
    assert {event.device: event.group for event in events(outputs, "enter")} == expected


def test_a_gateway_that_waits_to_be_placed_keeps_its_name_and_is_not_tracked():
    outputs, _ = run(heard({"id": GATEWAY}, sender="new", gateway=True) + heard({"id": "new"}), SITE)
    assert (positions_in(outputs), [event.anchor for event in events(outputs, "unplaced")]) == ([], ["new"])


def test_an_encounter_is_between_pseudonyms_and_needs_a_listed_device_as_ever():
    near = [{"id": name, "rssi": -55} for name in ("tag-1", "passer")]
    messages = [scan("phone", second, {"id": GATEWAY}, *near) for second in range(8)]
    (encounter,) = events(run(messages, replace(SITE, devices=("phone", "tag-*")))[0], "encounter")
    assert {encounter.device, encounter.other} == {pseudonym("phone"), pseudonym("tag-1")}


def test_at_midnight_a_shopper_is_gone_and_another_comes():
    seconds = range(MIDNIGHT - 10, MIDNIGHT + 10)
    messages = [scan("phone", second, advertises="beacon") for second in seconds] + heard({"id": "beacon"}, seconds)
    outputs, _ = run(messages, SITE)
    old, new = pseudonym("phone"), pseudonym("phone", date(2027, 1, 16))
    times = {name: [p.t - START - MIDNIGHT for p in positions_in(outputs) if p.device == name] for name in (old, new)}
    assert (max(times[old]), min(times[new])) == (4, 3)
    assert [event.device for event in events(outputs, "gone")] == [old, new]


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    scene = simulate(scans.SITE, wandering(20, 20, 3), 30, SimulationSettings(phone_share=1))
    path = tmp_path_factory.mktemp("survey") / "walk.jsonl"
    path.write_bytes(b"".join(map(recording_line, scene.messages)))
    save_truth(scene.truth, truth_path(path))
    return path, scene.messages


def test_a_restored_pipeline_goes_on_exactly(survey):
    messages = survey[1]
    first, second = (Pipeline(SITE, build_radio_model(SITE)) for _ in range(2))
    outputs = [output for message in messages[:50] for output in first.accept(message)]
    second.restore(first.save())
    outputs += [output for message in messages[50:] for output in second.accept(message)] + second.finish()
    assert outputs == run(messages, SITE)[0]


def test_turning_pseudonyms_on_drops_the_raw_ids_in_ingests_state():
    before, after = IngestStage(scans.SITE), IngestStage(SITE)
    for message in promises.SAMPLES:
        before.accept(message)
    after.restore(before.save())
    assert [promises.MAC.encode() in stage.save() for stage in (before, after)] == [True, False]


def test_evaluate_needs_no_key_and_scores_as_without_pseudonyms(survey, monkeypatch):
    monkeypatch.delenv(KEY_VARIABLE)
    paths, model = [survey[0]], build_radio_model(SITE)
    pseudonymous, plain = (
        evaluate_methods(s, model, ["default"], 0, paths, load_truths(s, paths)) for s in (SITE, scans.SITE)
    )
    assert pseudonymous[0].positions == plain[0].positions


def test_a_radio_map_is_learned_and_used_under_its_emitters_own_ids(survey, tmp_path):
    unanchored = replace(SITE, anchors=(), model=tmp_path / "survey.model")
    save_model(fit_survey(unanchored, load_survey(unanchored, [survey[0]])), unanchored.model)
    pipeline = Pipeline(unanchored, load_radio_model(unanchored))
    located = {p.device for outputs in run_recordings(pipeline, [survey[0]]) for p in positions_in(outputs)}
    assert located == {pseudonym(f"tag-{n}") for n in range(3)}
    assert not pipeline.tally[tally.UNKNOWN_EMITTER]


def test_ingest_without_mapped_warns_only_if_it_loads_the_model_and_gives_the_same_batches(survey, tmp_path):
    site = replace(SITE, anchors=(), model=tmp_path / "survey.model")
    save_model(fit_survey(site, load_survey(site, [survey[0]])), site.model)

    def batches(stage):
        return [serialize(site.id, 1, batch).data for message in survey[1] for batch in stage.accept(message)]

    with pytest.warns(DeprecationWarning, match="pass mapped="):
        loading = IngestStage(site)
    with warnings.catch_warnings(action="error"):
        given = IngestStage(site, mapped=mapped_emitters(site))
        IngestStage(SITE)
        IngestStage(replace(site, privacy=Privacy()))
    assert batches(loading) == batches(given) != batches(IngestStage(site, mapped=()))


def test_a_survey_keeps_its_surveyor_and_no_shopper_that_a_gateway_heard(tmp_path):
    site = replace(promises.SITE, privacy=SITE.privacy)
    recorder, now = phone_site(site, True, tmp_path).surveys, time.time()
    recorder.start("surveyor", "walk")
    readings = [{"id": name} for name in ("surveyor", "own-advert", "hall", promises.MAC)]
    for message in (scan("surveyor", 0, advertises="own-advert"), scan(GATEWAY, 0, *readings), *promises.SAMPLES):
        recorder.record(message._replace(arrival=now))
    recorder.set_marks("surveyor", Marks("walk", 1, [Mark(now, 1, 1, "1"), Mark(now + 1, 2, 2, "1")]))
    recorder.save("surveyor", "walk")
    text = gzip.decompress((tmp_path / "surveys/test/walk.jsonl.gz").read_bytes()).decode()
    kept = [reading["id"] for line in text.splitlines() for reading in json.loads(line)["payload"]["readings"]]
    assert kept == ["surveyor", "own-advert", "hall"]
    assert not re.search("c1:?a2", text, re.IGNORECASE)


def test_without_a_key_a_pipeline_and_a_bridge_refuse_to_start(monkeypatch):
    monkeypatch.delenv(KEY_VARIABLE)
    with pytest.raises(InputError, match="there is no key"):
        devices([], SITE)
    with pytest.raises(InputError, match="there is no key"):
        Bridge([SITE], BridgeOptions(parse_broker_url("mqtt://127.0.0.1")))


def test_a_bridge_will_not_record_raw_messages(tmp_path):
    with pytest.raises(InputError, match="--record would store"):
        Bridge([SITE], BridgeOptions(parse_broker_url("mqtt://127.0.0.1"), record=tmp_path / "raw.jsonl"))


def test_a_radio_map_that_the_site_does_not_name_is_used_too(survey):
    unanchored = replace(SITE, anchors=())
    model = build_radio_model(unanchored, fit_survey(unanchored, load_survey(unanchored, [survey[0]])))
    ticks = run_recordings(Pipeline(unanchored, model), [survey[0]])
    assert len({p.device for outputs in ticks for p in positions_in(outputs)}) == 3


def test_a_pseudonym_is_a_shopper_whichever_pattern_it_matches():
    outputs, _ = run(heard({"id": "tag"}, range(12)), replace(SITE, groups=(("staff", ("a*",)),)))
    assert [(event.device, event.group) for event in events(outputs, "enter")] == [(pseudonym("tag"), "shopper")]


def test_a_message_for_a_misspelt_site_is_logged_without_its_sender(caplog):
    runner = Runner({SITE.id: Pipeline(SITE, build_radio_model(SITE))}, Inbox(), [], None)
    runner.process([Message("aisleway/tset/scan/raw-id", b"{}", START)])
    assert "'aisleway/tset/scan/…'" in caplog.text
