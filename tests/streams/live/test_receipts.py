from paho.mqtt.client import MQTTMessage

from streams.live.receipts import Receipts


def message(mid, again=False):
    made = MQTTMessage(mid, b"aisleway/room/scan/phone")
    made.payload, made.qos, made.dup = b"%d" % mid, 1, again
    return made


def due(receipts, stored, now=0.0):
    receipts.stored = stored
    return [mid for mid, _ in receipts.take_due(now)]


def test_only_what_is_stored_is_acknowledged_and_in_order():
    receipts = Receipts()
    for mid in (7, 3, 9):
        receipts.note(message(mid))
    assert [due(receipts, stored) for stored in (0, 2, 3)] == [[], [7, 3], [9]]


def test_what_comes_again_after_a_reconnection_is_taken_once_and_still_waits_to_be_stored():
    receipts = Receipts()
    receipts.note(message(1))
    receipts.reconnect()
    assert [receipts.note(message(mid, again=True)) for mid in (1, 2)] == [False, True]
    assert [due(receipts, stored) for stored in (0, 1, 2)] == [[], [1], [2]]


def test_silence_proves_nothing_while_the_brokers_window_may_be_full():
    receipts = Receipts()
    for mid in range(20):
        receipts.note(message(mid))
    assert receipts.holds_broker_up(100.0)
    due(receipts, 20, now=100.0)
    receipts.note(message(20))
    assert [receipts.holds_broker_up(now) for now in (100.01, 101.0)] == [True, False]
