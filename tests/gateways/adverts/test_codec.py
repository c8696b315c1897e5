"""Tests the advert codec against bytes that are laid out field by field from each format's specification."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aisleway.ids import advert_key, advertised_id, normalize_id
from gateways.adverts.codec import decode_advert, decode_manufacturer_data, decode_service_data, encode_advert
from gateways.adverts.frames import AltBeacon, DevicePosition, EddystoneTlm, EddystoneUid, IBeacon, RangingParameters
from gateways.adverts.identity_keys import IdentityKeys, parse_identity_key

UUID = "00112233-4455-6677-8899-aabbccddeeff"
KNOWN = [
    ("020106 1aff 4c00 0215 00112233445566778899aabbccddeeff 0102 fffe c5", IBeacon(UUID, 258, 65534, -59)),
    ("020106 1bff 1801 beac 00112233445566778899aabbccddeeff 0001 0002 bf 09", AltBeacon(UUID, 1, 2, -65, 0x118, 9)),
    (
        "020106 0303aafe 1716aafe 00 ee 00010203040506070809 aabbccddeeff 0000",
        EddystoneUid("00010203040506070809", "aabbccddeeff", -59),
    ),
    ("020106 0303aafe 1116aafe 20 00 0bb8 1580 00000100 00000064", EddystoneTlm(3.0, 21.5, 256, 10.0)),
    ("020106 0303aafe 1116aafe 20 00 0898 ff80 00000000 00000001", EddystoneTlm(2.2, -0.5, 0, 0.1)),
    ("020106 0303aafe 1116aafe 20 00 0000 8000 00000000 00000000", EddystoneTlm(None, None, 0, 0.0)),
    (
        "020106 18ff ffff 4157 01 ff 00010002 c5 00010002 bd800000 c0600000",
        RangingParameters(65538, -59, "own", 65538, -1 / 16, -3.5),
    ),
    (
        "020106 18ff ffff 4157 01 fe 00010002 c5 00000007 bd800000 c0600000",
        RangingParameters(65538, -59, "behalf", 7, -1 / 16, -3.5),
    ),
    (
        "020106 18ff ffff 4157 01 fd 00010002 c5 00000000 bd800000 c0600000",
        RangingParameters(65538, -59, "global", 0, -1 / 16, -3.5),
    ),
    (
        "020106 18ff ffff 4157 01 fc 00010002 c5 41480000 c0000000 00fa 1234",
        DevicePosition(65538, -59, 12.5, -2, 2.5, 0x1234),
    ),
]
ADVERTS = [bytes.fromhex(text) for text, _ in KNOWN]


@pytest.mark.parametrize(("text", "frame"), KNOWN)
def test_known_bytes_and_their_frame_give_each_other(text, frame):
    assert decode_advert(bytes.fromhex(text)) == frame
    assert encode_advert(frame) == bytes.fromhex(text)
    assert len(bytes.fromhex(text)) <= 31


def test_ids_are_spelled_as_the_contract_says():
    ids = [frame.id for _, frame in KNOWN if not isinstance(frame, EddystoneTlm)]
    assert ids[:3] == [f"{UUID}:258:65534", f"{UUID}:1:2", "00010203040506070809:aabbccddeeff"]
    assert set(ids[3:]) == {"5eec6a74-9e7d-4020-92d4-2f032b6cd849:1:2"}
    assert [normalize_id(name) for name in ids] == ids


def test_a_key_is_the_start_of_a_sha256():
    """The expected value comes from `printf store/door | sha256sum`."""
    assert advert_key("store", "door") == 0xA68B59EF
    assert advertised_id(0x00FF0100).endswith(":255:256")


@pytest.mark.parametrize(
    ("text", "known"),
    [
        ("0409616263 1bff 4c00 0215 00112233445566778899aabbccddeeff 0102 fffe c5 64 0000", 0),
        ("1516aafe 00 ee 00010203040506070809 aabbccddeeff", 2),
    ],
)
def test_a_name_padding_a_battery_byte_or_missing_reserved_bytes_do_no_harm(text, known):
    assert decode_advert(bytes.fromhex(text)) == KNOWN[known][1]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "02011a 0aff4c00 1005 0118 aabbcc",  # What a passing iPhone sends.
        "0303aafe 0e16aafe 10 ee 03 6578616d706c65 07",  # Eddystone-URL.
        "1516aafe 20 01 000102030405060708090a0b 0c0d 0e0f",  # Encrypted telemetry.
        "18ff ffff 4157 02 ff 00010002 c5 00010002 bd800000 c0600000",  # A later version.
        "18ff ffff 4157 01 ff 00010002 c5 00010002 7fc00000 c0600000",  # Alpha is not a number.
        ADVERTS[0][:-1].hex(),
    ],
)
def test_what_is_no_frame_is_none(text):
    assert decode_advert(bytes.fromhex(text)) is None


damaged = st.builds(
    lambda advert, at, junk, cut: (advert[:at] + junk + advert[at + len(junk) :])[:cut],
    st.sampled_from(ADVERTS),
    st.integers(0, 31),
    st.binary(max_size=12),
    st.integers(0, 60),
)


@settings(derandomize=True, deadline=None)
@given(st.binary(max_size=255) | damaged)
def test_no_bytes_make_a_decoder_raise_and_what_decodes_encodes_again(data):
    for frame in (decode_advert(data), decode_manufacturer_data(data[5:]), decode_service_data(data[9:])):
        assert frame is None or decode_advert(encode_advert(frame)) == frame


@pytest.mark.parametrize(
    "frame",
    [IBeacon(UUID, 65536, 0, -59), EddystoneUid("00", "11", -59), RangingParameters(1, -59, "own", 1, 1e300, 0)],
)
def test_a_value_that_does_not_fit_is_refused(frame):
    with pytest.raises(ValueError, match="does not fit"):
        encode_advert(frame)


@pytest.mark.parametrize(
    "key", ["ec0234a357c8ad05341010a60a397d9b", "irk:9B7D390AA610103405ADC857A33402EC", "7AI0o1fIrQU0EBCmCjl9mw=="]
)
def test_the_sample_address_of_the_core_specification_resolves(key):
    keys = IdentityKeys({"other": bytes(16), "phone": parse_identity_key(key)})
    assert keys.resolve(bytes.fromhex("708194 0dfbaa")) == "phone"
    assert keys.resolve(bytes.fromhex("708194 0dfbab")) is None
