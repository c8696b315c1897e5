"""Makes messages for the small room, and passes them through the real ingest stage."""

import json

from aisleway.messages import Message
from streams.stages.ingest.stage import IngestStage
from tests.streams.live.room import scan

T = 1_800_000_000


def message(kind, sender, t, **fields):
    return Message(f"aisleway/room/{kind}/{sender}", json.dumps({"t": t, **fields}).encode(), float(t))


def heard_in_room(t, phone="phone", also=()):
    """Return a phone's scan of the four anchors, and of any further emitters, each an id or a whole reading."""
    more = [{"rssi": -70} | ({"id": each} if isinstance(each, str) else each) for each in also]
    return message("scan", phone, t, readings=scan(t)["readings"] + more)


def batches_of(site, messages, shards=1):
    """Return the batches of the messages, with those of the last tick."""
    ingest, messages = IngestStage(site, shards, mapped=()), sorted(messages, key=lambda each: each.arrival)
    return [batch for each in messages for batch in ingest.accept(each)] + ingest.advance(messages[-1].arrival + 1)
