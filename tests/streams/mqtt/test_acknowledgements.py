from paho.mqtt.client import MQTTMessage

from streams.mqtt.acknowledgements import PendingAcks


def message(mid, again=False):
    made = MQTTMessage(mid, b"aisleway/room/scan/phone")
    made.payload, made.qos, made.dup = b"%d" % mid, 1, again
    return made


def due(receipts, stored, now=0.0):
    receipts.stored = stored
    return [mid for mid, _ in receipts.take_due(now)]


def test_only_what_is_stored_is_acknowledged_and_in_order():
    receipts = PendingAcks()
    for mid in (7, 3, 9):
        receipts.add(message(mid))
    assert [due(receipts, stored) for stored in (0, 2, 3)] == [[], [7, 3], [9]]


def test_what_comes_again_after_a_reconnection_is_taken_once_and_still_waits_to_be_stored():
    receipts = PendingAcks()
    receipts.add(message(1))
    receipts.reconnect()
    assert [receipts.add(message(mid, again=True)) for mid in (1, 2)] == [False, True]
    assert [due(receipts, stored) for stored in (0, 1, 2)] == [[], [1], [2]]


def test_silence_proves_nothing_while_the_brokers_window_may_be_full():
    receipts = PendingAcks()
    for mid in range(20):
        receipts.add(message(mid))
    assert receipts.is_blocking_broker(100.0)
    due(receipts, 20, now=100.0)
    receipts.add(message(20))
    assert [receipts.is_blocking_broker(now) for now in (100.01, 101.0)] == [True, False]
