"""The limits of the inbox and the outbox."""

import json

from aisleway.analytics_messages import LearningStatus
from aisleway.messages import Message, Position, RangingLine, RangingModel
from streams.mqtt.inbox import Inbox, Watermark
from streams.mqtt.outbox import Outbox


def test_the_inbox_is_full_by_count_or_by_size_until_it_is_drained():
    inbox = Inbox(max_entries=3, max_bytes=100)
    small, large = Message("a", b"1", 0.0), Message("b", bytes(100), 1.0)
    inbox.add(small)
    inbox.add_marker(Watermark(0.5))
    assert not inbox.is_full
    inbox.add(small)
    assert inbox.is_full
    assert inbox.drain(0) == [small, Watermark(0.5), small]
    inbox.add(large)
    assert inbox.is_full
    assert inbox.drain(0) == [large]
    assert not inbox.is_full


def test_a_full_outbox_drops_the_oldest_and_says_so_once(caplog):
    outbox = Outbox(max_entries=3)
    for t in range(5):
        outbox.add("room", [Position(t, "a/b", "1", 0, 0, 1)])
    outbox.close()
    assert [json.loads(payload)["t"] for _, payload, _ in outbox.waiting] == [2, 3, 4]
    assert {(topic, retain) for topic, _, retain in outbox.waiting} == {("aisleway/room/position/a%2Fb", False)}
    assert (outbox.dropped, len(caplog.records)) == (2, 1)


def test_the_model_is_retained():
    outbox = Outbox()
    outbox.add("room", [RangingModel(1.0, RangingLine(-0.05, -3), {})])
    outbox.close()
    assert [(topic, retain) for topic, _, retain in outbox.waiting] == [("aisleway/room/model", True)]


def test_the_learning_status_is_retained():
    outbox = Outbox()
    outbox.add("room", [LearningStatus(t=1.0, walks=3)])
    outbox.close()
    [(topic, payload, retain)] = outbox.waiting
    assert (topic, retain) == ("aisleway/room/learning", True)
    assert json.loads(payload).items() >= {"kind": "learning", "walks": 3, "coverage": None}.items()
