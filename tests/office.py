"""Loads the real office recordings and their survey, and rewrites them for tests."""

import json
from functools import cache

from benchmarks.recorded import recorded_walks, surveyed_model


@cache
def office_walks(shared, pattern="*"):
    return recorded_walks(shared / "data/office", pattern)


@cache
def office_model(shared, pattern="*"):
    return surveyed_model(office_walks(shared).site, shared / "data/office", pattern)


def swapped(messages):
    """Return the scans with each link reversed, so that the emitter reports that it heard the receiver."""
    result = []
    for message in messages:
        stem, receiver = message.topic.rsplit("/", 1)
        payload = json.loads(message.payload)
        for reading in payload["readings"]:
            scan = {"t": payload["t"], "readings": [reading | {"id": receiver}]}
            result.append(message._replace(topic=f"{stem}/{reading['id']}", payload=json.dumps(scan).encode()))
    return result
