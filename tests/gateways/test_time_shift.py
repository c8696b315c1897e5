import json

import pytest

from aisleway.messages import Message
from gateways.time_shift import shift_payload, shifted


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
    ],
)
def test_every_time_in_a_payload_moves_and_nothing_else(before, after):
    assert json.loads(shift_payload(json.dumps(before).encode(), 100)) == after


def test_a_nan_does_not_keep_the_times_beside_it_from_moving():
    assert shift_payload(b'{"t":5,"readings":[{"rssi":NaN}]}', 100) == b'{"t":105,"readings":[{"rssi":NaN}]}'


@pytest.mark.parametrize("payload", [b"", b"online", b'{"t": 5', b"\xff\xfe\xfa", b"[1, 2]", b"[" * 5000])
def test_a_payload_that_is_not_a_json_object_stays_as_it_is(payload):
    assert shift_payload(payload, 100) == payload


def test_only_a_long_silence_is_shortened_and_each_shift_is_told():
    told = []
    messages = [Message("a", b'{"t":%f}' % t, t) for t in (10.25, 70.25, 5000.5, 5001)]
    moved = list(shifted(messages, lambda: 9000.5, 60, lambda *shift: told.append(shift)))
    assert [message.arrival for message in moved] == [9001.25, 9061.25, 9120.5, 9121]
    assert [json.loads(message.payload)["t"] for message in moved] == [9001.25, 9061.25, 9120.5, 9121]
    assert told == [(8991, 10.25), (4120, 5000.5)]
