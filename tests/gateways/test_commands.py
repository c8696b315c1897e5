"""Tests the commands simulate, replay and record, against a real Mosquitto."""

import csv
import gzip
import json
import re
import signal
import subprocess
import threading
import time

import pytest
from click.testing import CliRunner
from shapely import Point, box

from aisleway.cli import main
from aisleway.files.recordings import read_recordings
from aisleway.net.broker import parse_broker_url
from aisleway.site.folder import load_site, save_site
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Anchor, Floor, Site
from aisleway.site.truth import load_truth
from gateways.simulator.live import publish_live
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.simulation import Simulation
from testbed.servers import LOOPBACK, free_port, wait_until

TOPIC = "aisleway/shop/scan/gw"


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def recording(path, times, *other_lines):
    lines = [{"topic": TOPIC, "payload": {"t": t, "n": n}} for n, t in enumerate(times)]
    path.write_text("".join(json.dumps(line) + "\n" for line in (*lines, *other_lines)))
    return path


def payloads(path):
    return [message.payload for message in read_recordings([path])]


def test_simulate_writes_a_site_a_recording_and_its_truth_and_the_same_again(tmp_path):
    options = ("simulate", "--out", tmp_path, "--shoppers", 6, "--minutes", 0.25, "--aisles", 6, "--anchors", 20)
    options += ("--phone-share", 0.5, "--phone-links", "--anchor-links", "--drift", "--gateway-gain-db", 5)
    assert run(*options).exit_code == 0
    site = load_site(tmp_path)
    truth = load_truth(tmp_path / "shoppers.truth.csv", site)
    messages = list(read_recordings([tmp_path / "shoppers.jsonl.gz"]))
    links = {
        (message.topic.rsplit("/", 1)[1].split("-")[0], reading["id"].split("-")[0])
        for message in messages
        for reading in json.loads(message.payload).get("readings", ())
    }
    assert {message.topic.split("/")[2] for message in messages} == {"scan", "imu"}
    assert links == {("anchor", "shopper"), ("anchor", "anchor"), ("shopper", "anchor"), ("shopper", "advert")}
    assert len(site.anchors) == 20
    assert sum(row.t % 1 == 0 for row in truth) == 6 * 15
    assert truth[0].t < messages[0].arrival < truth[0].t + 1

    assert "--force" in run(*options, "--seed", 1).stderr
    assert list(read_recordings([tmp_path / "shoppers.jsonl.gz"])) == messages
    assert run(*options, "--force").exit_code == 0
    assert list(read_recordings([tmp_path / "shoppers.jsonl.gz"])) == messages


@pytest.mark.parametrize("site_id", ["..", " . ", " ", "a\tb", "x" * 300])
def test_simulate_refuses_a_site_id_that_could_not_be_loaded(tmp_path, site_id):
    result = run("simulate", "--out", tmp_path / "out", "--minutes", 0.02, "--shoppers", 1, "--site-id", site_id)
    assert result.exit_code != 0
    assert "the site's id" in result.stderr
    assert not (tmp_path / "out").exists()


def simulated(folder, *options):
    """Simulate twenty seconds in a small store, and return the scans and the truth."""
    assert run("simulate", "--out", folder, "--minutes", 1 / 3, "--aisles", 6, "--imu-hz", 0, *options).exit_code == 0
    scans = [json.loads(message.payload) for message in read_recordings([folder / "shoppers.jsonl.gz"])]
    return scans, load_truth(folder / "shoppers.truth.csv", load_site(folder))


def test_simulate_stands_devices_in_the_aisles_and_leaves_the_shoppers_as_they_were(tmp_path):
    _, alone = simulated(tmp_path / "alone", "--shoppers", 2)
    scans, truth = simulated(tmp_path, "--shoppers", 2, "--standing", 10)
    assert [row for row in truth if row.device.startswith("shopper")] == alone
    places = {(row.device, row.x, row.y) for row in truth if row.device.startswith("standing")}
    assert len(places) == 10
    shelves = load_site(tmp_path).floors[0].plan.geometries("obstacle")
    assert not any(shelf.contains(Point(x, y)) for shelf in shelves for _, x, y in places)
    assert {reading["id"] for scan in scans for reading in scan["readings"]} >= {device for device, _, _ in places}


def test_simulate_takes_the_radio_of_another_building(tmp_path):
    def rssi(name, *options):
        scans, _ = simulated(tmp_path / name, "--shoppers", 5, *options)
        assert {scan.get("radio") for scan in scans} == {"wifi" if "--wifi" in options else None}
        return sorted(reading["rssi"] for scan in scans for reading in scan["readings"])

    usual = rssi("usual")
    assert len(rssi("steep", "--exponent", 4)) < len(usual) / 2
    assert len(rssi("slow", "--advert-interval-s", 4)) < len(usual) / 2
    assert rssi("loud", "--level-dbm", -51, "--sensitivity-dbm", -82) == [value + 10 for value in usual]
    assert rssi("wifi", "--wifi")[-1] > usual[-1] + 5


def test_simulate_publishes_in_real_time_what_it_writes(mosquitto, client, tmp_path):
    assert (
        run("simulate", "--mqtt", mosquitto.url, "--out", tmp_path, "--shoppers", 3, "--minutes", 0.03).exit_code == 0
    )
    written = list(read_recordings([tmp_path / "shoppers.jsonl.gz"]))
    assert time.time() - 60 < written[-1].arrival <= time.time()
    wait_until(lambda: len(client.received) == len(written), "the messages")
    assert [(m.topic, json.loads(m.payload), m.qos) for m in client.received] == [
        (m.topic, json.loads(m.payload), 1) for m in written
    ]


def test_a_live_simulation_goes_on_until_it_is_stopped(mosquitto, client, store):
    stop = threading.Event()
    simulation = Simulation(store, shopper_walks(store, 3, time.time(), 0))
    thread = threading.Thread(target=publish_live, args=(simulation, parse_broker_url(mosquitto.url), stop))
    thread.start()
    try:
        wait_until(lambda: len(client.received) > 10, "messages")
        assert thread.is_alive()
    finally:
        stop.set()
        thread.join(60)
    assert not thread.is_alive()


def test_replay_keeps_the_pace_shortens_a_gap_and_prints_each_shift(mosquitto, client, tmp_path):
    monday = recording(tmp_path / "monday.jsonl", [1000.0, 1000.75])
    others = [{"topic": "aisleway/#", "payload": "wild"}, {"topic": TOPIC, "payload": "not JSON"}]
    tuesday = recording(tmp_path / "tuesday.jsonl", [87400.0], *others)
    began = time.time()
    result = run("replay", tuesday, monday, "--mqtt", mosquitto.url, "--max-gap", 1)
    ended = time.time()
    assert result.exit_code == 0
    assert "skipped a message on the topic 'aisleway/#'" in result.stderr
    first, second = map(int, re.findall(r"shift: (\d+) s", result.stderr))
    wait_until(lambda: len(client.received) == 4, "the messages")
    times = [json.loads(message.payload)["t"] for message in client.received[:3]]
    assert times == [1000 + first, 1000.75 + first, 87400 + second]
    assert began <= times[0] < times[2] <= ended
    assert times[2] - times[1] <= 1
    assert (client.received[3].payload, client.received[3].qos) == (b"not JSON", 1)


def test_replay_ends_only_when_the_broker_has_a_whole_burst(mosquitto, client, tmp_path):
    assert run("replay", recording(tmp_path / "burst.jsonl", [1000.0] * 3000), "--mqtt", mosquitto.url).exit_code == 0
    wait_until(lambda: len(client.received) == 3000, "the messages")
    assert [json.loads(message.payload)["n"] for message in client.received] == list(range(3000))


def test_replay_loses_nothing_while_the_broker_restarts(mosquitto, client, launch, tmp_path):
    replay = launch(
        "replay", recording(tmp_path / "r.jsonl", [1000 + n / 20 for n in range(30)]), "--mqtt", mosquitto.url
    )
    wait_until(lambda: client.received, "the first message")
    mosquitto.stop()
    mosquitto.start()
    assert replay.wait(120) == 0
    wait_until(lambda: {json.loads(message.payload)["n"] for message in client.received} == set(range(30)), "all")


def test_replay_stops_cleanly_on_ctrl_c(mosquitto, client, launch, tmp_path):
    replay = launch("replay", recording(tmp_path / "r.jsonl", range(1000, 9000, 50)), "--mqtt", mosquitto.url)
    wait_until(lambda: client.received, "the first message")
    replay.send_signal(signal.SIGINT)
    assert replay.wait(60) == 0
    assert "stopped after 1 messages" in replay.said()


def test_the_output_of_mosquitto_sub_reads_as_a_recording(mosquitto, mosquitto_sub, client, tmp_path):
    path = tmp_path / "sub.jsonl"
    client.publish(TOPIC, '{"t":1}', qos=1, retain=True).wait_for_publish()
    command = [mosquitto_sub, "-h", LOOPBACK, "-p", str(mosquitto.port), "-t", "aisleway/#", "-F", "%J", "-C", "2"]
    with path.open("wb") as file, subprocess.Popen([*command, "-W", "120"], stdout=file, env={"TZ": "XXX-3"}):
        wait_until(lambda: path.stat().st_size, "the retained message")
        client.publish(TOPIC, '{"t":2.5}', qos=1)
    messages = list(read_recordings([path]))
    assert [(m.topic, json.loads(m.payload), m.retained) for m in messages] == [
        (TOPIC, {"t": 1}, True),
        (TOPIC, {"t": 2.5}, False),
    ]
    assert time.time() - 600 < messages[1].arrival <= time.time()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_record_keeps_what_senders_publish_and_closes_the_file_on_a_signal(mosquitto, client, launch, tmp_path, ending):
    path = tmp_path / "r.jsonl.gz"
    record = launch("record", "--mqtt", mosquitto.url, "--out", path)
    wait_until(lambda: "recording" in record.said(), "record to start")
    client.publish("aisleway/shop/position/tag", "{}", qos=1)
    client.publish(TOPIC, '{\n"t":1}', qos=1)
    client.publish("aisleway/other/imu/phone", "not JSON", qos=1)
    wait_until(lambda: len(payloads(path)) == 2, "the file to be flushed")
    record.send_signal(ending)
    assert record.wait(60) == 0
    assert payloads(path) == [b'{"t":1}', b"not JSON"]
    assert gzip.decompress(path.read_bytes()).count(b"\n") == 2


def test_record_reconnects_and_a_kill_leaves_a_readable_file(mosquitto, client, launch, tmp_path):
    path = tmp_path / "r.jsonl.gz"
    record = launch("record", "--mqtt", mosquitto.url, "--out", path)
    wait_until(lambda: "recording" in record.said(), "record to start")
    mosquitto.stop()
    mosquitto.start()
    wait_until(lambda: client.publish(TOPIC, "again", qos=1) is not None and payloads(path), "a message")
    record.kill()
    record.wait()
    assert set(payloads(path)) == {b"again"}
    assert "lost the broker" in record.said()


def test_record_takes_a_filter_and_a_time_and_overwrites_only_when_asked(mosquitto, client, tmp_path):
    path = recording(tmp_path / "r.jsonl", [1000.0])
    before = path.read_bytes()
    client.publish("doors/front", "open", qos=1, retain=True).wait_for_publish()
    options = ("record", "--out", path, "--topic", "doors/+", "--seconds", 1)
    assert "exists already" in run(*options, "--mqtt", mosquitto.url).stderr
    assert "cannot reach" in run(*options, "--mqtt", f"{LOOPBACK}:{free_port()}", "--force").stderr
    assert path.read_bytes() == before
    assert run(*options, "--mqtt", mosquitto.url, "--force").exit_code == 0
    assert [(m.topic, m.payload, m.retained) for m in read_recordings([path])] == [("doors/front", b"open", True)]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("simulate", "--out DIR"),
        ("simulate --out {dir}/new --minutes nan", "not a finite number"),
        ("simulate --out {dir}/new --aisles 1", "4 to 400 aisles"),
        ("simulate --out {dir}/new --phone-links", "needs phones"),
        ("simulate --out {dir}/new --wifi --phone-links", "by Bluetooth"),
        ("simulate --out {dir}/new --exponent 0", "not in the range"),
        ("simulate --out {dir}/notes.txt/new", "cannot be written"),
        ("replay {dir}/missing.jsonl --mqtt {url}", "missing.jsonl: cannot be read"),
        ("replay {dir}/notes.txt --mqtt {url}", "is not a recording"),
        ("record --mqtt {url} --out {dir}/r.jsonl --topic a/#/b", "not a topic filter"),
        ("record --mqtt {url} --out {dir}/missing/r.jsonl", "cannot be written"),
    ],
)
def test_bad_input_gets_its_cause(mosquitto, tmp_path, command, cause):
    (tmp_path / "notes.txt").write_text("milk\n")
    result = run(*(word.format(dir=tmp_path, url=mosquitto.url) for word in command.split()))
    assert result.exit_code != 0
    assert cause in result.stderr


def test_simulate_takes_a_site_of_ones_own_and_leaves_its_files_alone(tmp_path):
    """The plan has no aisles, so shoppers must find the way round its one shelf."""
    shelf = box(4, 4, 16, 6)
    plan = Plan((Feature("outline", box(0, 0, 20, 10)), Feature("obstacle", shelf)))
    anchors = (Anchor("door", 0, 0, "G"), Anchor("till", 20, 0, "G"), Anchor("back", 10, 10, "G"))
    save_site(Site("corner", (Floor("G", plan),), anchors, devices=("cart-*",)), tmp_path)
    (tmp_path / "site.yaml").write_text(written := "# Mine.\n" + (tmp_path / "site.yaml").read_text())
    result = run("simulate", "--site", tmp_path, "--out", tmp_path, "--shoppers", 4, "--minutes", 0.5, "--force")
    assert "shopper-* is among the site's `devices`" in result.stderr
    assert (tmp_path / "site.yaml").read_text() == written
    topics = {message.topic for message in read_recordings([tmp_path / "shoppers.jsonl.gz"])}
    assert topics == {f"aisleway/corner/scan/{name}" for name in ("door", "till", "back")}
    with (tmp_path / "shoppers.truth.csv").open() as file:
        places = [Point(float(row["x"]), float(row["y"])) for row in csv.DictReader(file)]
    assert len(places) >= 4 * 30
    assert all(box(0, 0, 20, 10).contains(place) and not shelf.contains(place) for place in places)


@pytest.mark.parametrize(
    ("anchors", "options", "cause"),
    [(0, (), "has no anchors"), (1, (), "an outline and shelves"), (1, ("--aisles", 5), "shape the built-in store")],
)
def test_a_site_that_cannot_be_simulated_gets_its_cause(tmp_path, anchors, options, cause):
    save_site(Site("corner", (Floor("G", Plan()),), (Anchor("door", 0, 0, "G"),) * anchors), tmp_path)
    result = run("simulate", "--site", tmp_path, "--out", tmp_path / "out", *options)
    assert (result.exit_code != 0, cause in result.stderr, (tmp_path / "out").exists()) == (True, True, False)
