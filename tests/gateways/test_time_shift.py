"""Tests shifting the timestamps of recorded messages, in every format."""

import json

import pytest

from aisleway.messages import Message
from gateways.time_shift import shift_messages, shift_payload


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (
            {"t": 5.25, "readings": [{"id": "a", "rssi": -60, "t": 4.5, "tx": -59}, {"id": "b"}, 7], "extra": {"t": 1}},
            {
                "t": 105.25,
                "readings": [{"id": "a", "rssi": -60, "t": 104.5, "tx": -59}, {"id": "b"}, 7],
                "extra": {"t": 1},
            },
        ),
        ({"t": 5, "times": [4, 4.5], "accel": [[0, 0, 9]]}, {"t": 105, "times": [104, 104.5], "accel": [[0, 0, 9]]}),
        ({"t": 5, "steps": [{"t": 4, "length": 0.7}]}, {"t": 105, "steps": [{"t": 104, "length": 0.7}]}),
        ({"t": 1_600_000_000_000}, {"t": 1_600_000_100_000}),
        ({"t": "5.5", "times": ["soon", None, True]}, {"t": "105.5", "times": ["soon", None, True]}),
        ({"t": 5, "readings": None, "times": 3}, {"t": 105, "readings": None, "times": 3}),
        (
            {"messageId": 4, "payload": [{"time": 1698501144401773123, "values": {"x": 1}}, {"time": "7000000001"}]},
            {"messageId": 4, "payload": [{"time": 1698501244401773123, "values": {"x": 1}}, {"time": "107000000001"}]},
        ),
        ({"rssi": -60, "ts": "50", "gwts": 51}, {"rssi": -60, "ts": "150", "gwts": 151}),
        (
            [{"timestamp": "2024-12-31T23:59:00.25Z"}, {"timestamp": 1_600_000_000_000}, {"timestamp": ""}],
            [{"timestamp": "2025-01-01T00:00:40.25Z"}, {"timestamp": 1_600_000_100_000}, {"timestamp": ""}],
        ),
        ({"data": ["$GPRP,C1,D2,-60,0201,50.125"]}, {"data": ["$GPRP,C1,D2,-60,0201,150.125"]}),
    ],
)
def test_every_time_in_a_payload_moves_and_nothing_else(before, after):
    assert json.loads(shift_payload(json.dumps(before).encode(), 100)) == after


def test_the_times_of_bare_ingics_lines_move():
    lines = b"$GPRP,C1,D2,-60,0201,%d\r\n$GPRP,C1,D2,-61,0201\r\n"
    assert shift_payload(lines % 50, 100) == lines % 150


def test_a_nan_does_not_keep_the_times_beside_it_from_moving():
    assert shift_payload(b'{"t":5,"readings":[{"rssi":NaN}]}', 100) == b'{"t":105,"readings":[{"rssi":NaN}]}'


@pytest.mark.parametrize("payload", [b"", b"online", b'{"t": 5', b"\xff\xfe\xfa", b"[1, 2]", b"[" * 5000])
def test_a_payload_that_is_not_a_json_object_stays_as_it_is(payload):
    assert shift_payload(payload, 100) == payload


def test_only_a_long_silence_is_shortened_and_each_shift_is_reported():
    shifts = []
    messages = [Message("a", b'{"t":%f}' % t, t) for t in (10.25, 70.25, 5000.5, 5001)]
    moved = list(shift_messages(messages, lambda: 9000.5, 60, lambda *shift: shifts.append(shift)))
    assert [message.arrival for message in moved] == [9001.25, 9061.25, 9120.5, 9121]
    assert [json.loads(message.payload)["t"] for message in moved] == [9001.25, 9061.25, 9120.5, 9121]
    assert shifts == [(8991, 10.25), (4120, 5000.5)]
