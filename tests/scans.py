"""Hand-made scans on a small site, and the pipeline run on them."""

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
    payload = {"t": START + second, "readings": [{"rssi": -70} | reading for reading in readings]} | fields
    return Message(f"aisleway/test/scan/{sender}", json.dumps(payload).encode(), START + second)


def heard(reading, seconds=range(6), sender=GATEWAY, **fields):
    return [scan(sender, second, reading, **fields) for second in seconds]


def run(messages, site=SITE, shards=1):
    pipeline = Pipeline(site, build_radio_model(site), shards=shards)
    messages = sorted(messages, key=lambda message: message.arrival)
    return [output for message in messages for output in pipeline.accept(message)] + pipeline.finish(), pipeline.tally


def devices(messages, site=SITE):
    return {position.device for position in positions_in(run(messages, site)[0])}


def events(outputs, kind):
    return [output for output in outputs if isinstance(output, Event) and output.kind == kind]
