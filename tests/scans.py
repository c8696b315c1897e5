"""Builds synthetic scans on a small site, and runs the pipeline on them."""

import json

import shapely

from aisleway.messages import Event, Message
from aisleway.site.plan import Feature
from benchmarks.scenes import START, open_site, positions_in
from localizers.radio_model import build_radio_model
from streams.pipeline import Pipeline

SITE = open_site(20, 20, 10, [Feature("zone", shapely.box(-1, -1, 21, 21), "Shop")])
GATEWAY = SITE.anchors[0].id


def scan(sender, second, *readings, **fields):
    """Return a scan from `sender`, `second` seconds after the start. A reading's RSSI is -70 dBm unless it is given."""
    payload = {"t": START + second, "readings": [{"rssi": -70} | reading for reading in readings]} | fields
    return Message(f"aisleway/test/scan/{sender}", json.dumps(payload).encode(), START + second)


def heard(reading, seconds=range(6), sender=GATEWAY, **fields):
    """Return one scan with this reading for each of `seconds`."""
    return [scan(sender, second, reading, **fields) for second in seconds]


def run(messages, site=SITE, shards=1):
    """Run the pipeline on the messages in order of arrival, and return its outputs and its tally."""
    pipeline = Pipeline(site, build_radio_model(site), shards=shards)
    messages = sorted(messages, key=lambda message: message.arrival)
    return [output for message in messages for output in pipeline.accept(message)] + pipeline.finish(), pipeline.tally


def devices(messages, site=SITE):
    """Return the ids of the devices that get a position from these messages."""
    return {position.device for position in positions_in(run(messages, site)[0])}


def events(outputs, kind):
    return [output for output in outputs if isinstance(output, Event) and output.kind == kind]
