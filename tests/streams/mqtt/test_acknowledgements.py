"""Acknowledgements wait until their messages are stored, and survive a reconnection."""

from paho.mqtt.client import MQTTMessage

from streams.mqtt.acknowledgements import PendingAcks


def message(mid, again=False):
    made = MQTTMessage(mid, b"aisleway/room/scan/phone")
    made.payload, made.qos, made.dup = b"%d" % mid, 1, again
    return made


def due(acks, stored, now=0.0):
    acks.stored = stored
    return [mid for mid, _ in acks.pop_due(now)]


def test_only_what_is_stored_is_acknowledged_and_in_order():
    acks = PendingAcks()
    for mid in (7, 3, 9):
        acks.add(message(mid))
    assert [due(acks, stored) for stored in (0, 2, 3)] == [[], [7, 3], [9]]


def test_a_redelivery_after_a_reconnection_is_not_new_and_still_waits_to_be_stored():
    acks = PendingAcks()
    acks.add(message(1))
    acks.on_reconnect()
    assert [acks.add(message(mid, again=True)) for mid in (1, 2)] == [False, True]
    assert [due(acks, stored) for stored in (0, 1, 2)] == [[], [1], [2]]


def test_silence_proves_nothing_while_the_brokers_window_may_be_full():
    acks = PendingAcks()
    for mid in range(20):
        acks.add(message(mid))
    assert acks.is_blocking_broker(100.0)
    due(acks, 20, now=100.0)
    acks.add(message(20))
    assert [acks.is_blocking_broker(now) for now in (100.01, 101.0)] == [True, False]
