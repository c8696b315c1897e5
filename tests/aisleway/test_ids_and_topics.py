"""The normalization of ids, the encoding of topics, and the parsing of broker URLs."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aisleway.errors import InputError
from aisleway.ids import normalize_id
from aisleway.net.broker import parse_broker_url
from aisleway.topics import parse_topic, topic

UUID = "00112233-4455-6677-8899-aabbccddeeff"


@pytest.mark.parametrize(
    ("spelling", "expected"),
    [
        ("C1A2B3C4D5E6", "c1:a2:b3:c4:d5:e6"),
        ("C1-A2-B3-C4-D5-E6", "c1:a2:b3:c4:d5:e6"),
        ("001122334455", "00:11:22:33:44:55"),
        (" Cart-7 ", "cart-7"),
        ("00112233445566778899AABBCCDDEEFF:01:7", f"{UUID}:1:7"),
        (UUID.upper(), UUID),
        ("00112233445566778899:AABBCCDDEEFF", "00112233445566778899:aabbccddeeff"),
    ],
)
def test_an_id_has_one_spelling(spelling, expected):
    assert normalize_id(spelling) == expected


@pytest.mark.parametrize("spelling", ["", "  ", "a\0b", "x" * 201])
def test_an_id_that_no_topic_can_carry_is_refused(spelling):
    with pytest.raises(ValueError, match="the id"):
        normalize_id(spelling)


def test_signs_that_mqtt_reserves_are_percent_encoded():
    assert topic("office", "position", "a/b+c#d%") == "aisleway/office/position/a%2Fb%2Bc%23d%25"


@settings(derandomize=True)
@given(st.text(min_size=1))
def test_any_name_survives_its_topic(name):
    assert parse_topic(topic("office", "scan", name)) == ("office", "scan", name)


def test_a_broker_is_shown_without_its_password():
    address = parse_broker_url("mqtts://anna:s%40cret@localhost")
    assert (address.port, address.tls, address.password) == (8883, True, "s@cret")
    assert "cret" not in f"{address} {address!r}"


@pytest.mark.parametrize("url", ["http://localhost", "localhost:port", "mqtt://"])
def test_a_bad_broker_url_shows_the_right_form(url):
    with pytest.raises(InputError, match="mqtt://host:1883"):
        parse_broker_url(url)
