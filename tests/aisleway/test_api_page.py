"""The examples of docs/integrate/python.md, taken from the page and run. Only their port numbers are changed."""

import json
import re
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest

import aisleway
from aisleway.files.recordings import read_recordings
from localizers.radio_model import load_radio_model
from streams.pipeline import Pipeline
from testbed.processes import health
from testbed.servers import LOOPBACK, free_port, wait_until

EXAMPLES_BY_HEADING = {
    "Locate from recordings": 1,
    "Load a site": 1,
    "Errors and warnings": 1,
    "Subscribe to live positions and events": 2,
    "Message types": 1,
    "Write a localizer": 1,
    "Write a sink": 1,
}
"""The number of examples that the tests below run from each section."""
GONE = aisleway.Event("gone/cart/2", 2.0, "gone", device="cart")


@pytest.fixture
def examples(api_page):
    """The Python blocks of each section that has any, by its heading."""
    sections = (section.partition("\n") for section in api_page.split("\n## "))
    blocks = {head: re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE) for head, _, text in sections}
    return {heading: found for heading, found in blocks.items() if found}


@pytest.fixture
def run(example_store, monkeypatch, capsys):
    """A function that runs an example beside the store's folder, and returns the lines that it prints."""
    monkeypatch.chdir(example_store.parent)

    def run_example(code):
        exec(code, {})
        return capsys.readouterr().out.splitlines()

    return run_example


def test_no_example_goes_untested(examples):
    assert {heading: len(blocks) for heading, blocks in examples.items()} == EXAMPLES_BY_HEADING


def test_the_page_mentions_every_name_of_the_api(api_page):
    assert [name for name in aisleway.__all__ if not re.search(rf"(`|aisleway\.){name}\b", api_page)] == []


def test_the_locate_example_prints_each_shoppers_positions(examples, run):
    lines = run(*examples["Locate from recordings"])
    assert len(lines) > 50
    assert {line.split()[1] for line in lines} >= {"shopper-00001", "shopper-00002"}


def test_the_site_example_counts_the_anchors(examples, run, example_store):
    anchors = len((example_store / "anchors.csv").read_text().splitlines()) - 1
    assert run(*examples["Load a site"])[0].startswith(f"store, floor 1: {anchors} anchors, zones ['")


def test_the_error_example_prints_the_path_and_the_cause(examples, run):
    assert run(*examples["Errors and warnings"]) == ["monday.jsonl cannot be read: no such file or directory"]


def test_the_message_example_prints_a_scans_payload(examples, run):
    (line,) = run(*examples["Message types"])
    assert json.loads(line) == {"t": 1767603600, "readings": [{"id": "cart-7", "rssi": -63}]}


def test_the_localizer_example_puts_devices_at_anchors(examples, run, example_store):
    places = {tuple(map(float, line.split()[1:])) for line in run(*examples["Write a localizer"])}
    anchors = aisleway.load_site(example_store).anchors
    assert len(places) > 3
    assert all(any(abs(x - anchor.x) + abs(y - anchor.y) < 0.02 for anchor in anchors) for x, y in places)


def test_the_localizer_example_resumes_exactly_from_a_checkpoint(examples, example_store, monkeypatch):
    monkeypatch.chdir(example_store.parent)
    exec(*examples["Write a localizer"], names := {})
    site, messages = aisleway.load_site("store"), list(read_recordings([example_store / "shoppers.jsonl.gz"]))
    running, resumed = (Pipeline(site, load_radio_model(site), names["StrongestAnchor"]) for _ in range(2))
    for message in messages:
        running.accept(message)
    running.advance(messages[-1].arrival + 2)  # After this, positions come from the saved state alone.
    resumed.restore(running.save())
    assert resumed.finish() == running.finish()


@pytest.mark.parametrize(
    ("number", "last_line"), [(0, "store: cart has left"), (1, repr(GONE))], ids=["loop", "receive"]
)
def test_the_subscriber_examples_print_what_is_published(examples, run, mosquitto, join, number, last_line):
    code = examples["Subscribe to live positions and events"][number].replace("mqtt://localhost:1883", mosquitto.url)
    peer, is_running = join(mosquitto.url), True

    def keep_publishing():
        while is_running:
            peer.publish("aisleway/store/event/gone", msgspec.json.encode(GONE))
            time.sleep(0.05)

    # A retained position is the first thing that a new subscriber gets.
    position = {"t": 1, "device": "cart", "floor": "1", "x": 2, "y": 3, "accuracy": 4}
    peer.client.publish("aisleway/store/position/cart", json.dumps(position), qos=1, retain=True).wait_for_publish()
    with ThreadPoolExecutor() as pool:
        pool.submit(keep_publishing)
        try:
            lines = run(code)
        finally:
            is_running = False
    assert lines == ["store: cart is at 2.0, 3.0", last_line][number:]


def test_the_sink_example_writes_the_events_that_the_broker_carries(examples, example_store, launch, tmp_path):
    (tmp_path / "store").symlink_to(example_store)
    (code,), mqtt_port, http_port = examples["Write a sink"], free_port(), free_port()
    code = re.sub("1883|8080", lambda port: str(mqtt_port if port[0] == "1883" else http_port), code)
    service, page = launch("-c", code, program=[sys.executable]), f"http://{LOOPBACK}:{http_port}/"
    wait_until(lambda: service.process.poll() is not None or health(page) == (200, "ready"), "the service", 240)
    with aisleway.subscribe(url := f"mqtt://{LOOPBACK}:{mqtt_port}", "store", positions=False) as subscription:
        launch("replay", "store/shoppers.jsonl.gz", "--mqtt", url)
        event = subscription.receive(60).message
    assert service.end(signal.SIGINT) == 0
    written = [json.loads(line) for line in (tmp_path / "events.jsonl").read_text().splitlines()]
    assert ("store", event.id) in [(line["site"], line["event"]["id"]) for line in written]
    assert (tmp_path / "state/store.checkpoint").exists()
