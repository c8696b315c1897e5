"""Decoding of input payloads from JSON into typed records, within size limits. A bad reading never spoils its scan."""

import re
from collections.abc import Callable, Mapping, Sequence, Sized
from contextlib import suppress
from typing import Literal, TypeVar

import msgspec
from msgspec import Raw, Struct

from aisleway.messages import Battery, Imu, Reading, Scan, Steps

MAX_PAYLOAD_BYTES = 4 << 20
MAX_READINGS = 50_000
"""The most readings in one message. An agent sends at most 20,000."""
MAX_IMU_ROWS = 20_000
"""The most motion samples in one message, which is 100 s at 200 Hz."""
MAX_STEPS = 10_000
"""The most steps in one message, which is well over an hour's walk."""

SHORT_SCAN_BYTES = MAX_READINGS * len('{"id":"","rssi":0}')
"""The payload size in bytes below which a scan cannot exceed `MAX_READINGS`, so that its readings need no counting."""

T = TypeVar("T")
Decoder = Callable[[bytes], tuple[Scan | Imu | Steps, Sequence[str]]]
"""A function that decodes a payload, and returns it with the cause for each reading that it had to leave out."""


class PayloadError(ValueError):
    """A payload cannot be used at all."""


class LimitError(PayloadError):
    """A payload exceeds one of the limits in docs/run/limits.md."""


class _ScanOfRawReadings(Struct):
    """A scan whose readings are still undecoded JSON, so that each can fail on its own."""

    t: float
    readings: list[Raw]
    radio: Literal["ble", "wifi"] | None = None
    advertises: str | None = None
    gateway: bool | None = None
    batteries: Raw = Raw()
    filtered: bool | None = None
    waited: float | None = None


_NOT_A_NUMBER = re.compile(rb'": ?(NaN|-?Infinity)(?=[,} ])')
SCAN_DECODER = msgspec.json.Decoder(Scan)
_SCAN_OF_RAW_READINGS = msgspec.json.Decoder(_ScanOfRawReadings, strict=False)
_READING = msgspec.json.Decoder(Reading, strict=False)
_BATTERIES = msgspec.json.Decoder(list[Battery] | None, strict=False)
_IMU = msgspec.json.Decoder(Imu)
_STEPS = msgspec.json.Decoder(Steps)


def check_size(payload: bytes | Raw) -> None:
    """Raise LimitError if a payload is larger than `MAX_PAYLOAD_BYTES`."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise LimitError(f"the payload has {len(payload):,} bytes, and the limit is {MAX_PAYLOAD_BYTES >> 20} MiB")


def check_count(entries: Sized, what: str, limit: int = MAX_READINGS) -> None:
    """Raise LimitError if a message has more than `limit` entries. `what` names them in the error."""
    if len(entries) > limit:
        raise LimitError(f"the message has {len(entries):,} {what}, and the limit is {limit:,}")


def decode_json(decoder: "msgspec.json.Decoder[T]", payload: bytes | Raw) -> T:
    """Decode a payload after checking its size. Raises PayloadError for any failure."""
    check_size(payload)
    try:
        return decoder.decode(payload)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise PayloadError(str(error)) from None
    except RecursionError:
        raise LimitError("the JSON is nested too deeply") from None


def decode_leniently(decoder: "msgspec.json.Decoder[T]", payload: bytes) -> T:
    """Decode a payload as `decode_json` does, and if that fails, try again with NaN and Infinity replaced by null."""
    try:
        return decode_json(decoder, payload)
    except LimitError:
        raise
    except PayloadError:
        return decode_json(decoder, without_nan(payload))


def without_nan(text: bytes) -> bytes:
    """Replace the NaN and Infinity values of JSON objects by null.

    Python's json module writes them, but they are not JSON. As null they spoil one value, and not the whole payload.
    """
    return _NOT_A_NUMBER.sub(b'":null', text)


def decode_scan(payload: bytes) -> tuple[Scan, Sequence[str]]:
    """Decode a scan. Return it with its well-formed readings, and the cause for each reading that was malformed."""
    if len(payload) < SHORT_SCAN_BYTES:
        try:
            return SCAN_DECODER.decode(payload), ()
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return _salvage_scan(payload)
    try:
        scan = decode_json(SCAN_DECODER, payload)
    except LimitError:
        raise
    except PayloadError:
        return _salvage_scan(payload)
    check_count(scan.readings, "readings")
    check_count(scan.batteries or (), "batteries")
    return scan, ()


def decode_imu(payload: bytes) -> tuple[Imu, Sequence[str]]:
    """Decode motion samples, and check that each sensor that is present has a row for each time."""
    try:
        imu = decode_json(_IMU, payload)
    except PayloadError as error:
        if not isinstance(error, LimitError) and (b"NaN" in payload or b"Infinity" in payload):
            raise PayloadError(f"{error}; NaN and Infinity are not JSON, so leave out such a row") from None
        raise
    check_count(imu.times, "rows", MAX_IMU_ROWS)
    for name, rows in (("accel", imu.accel), ("gyro", imu.gyro), ("mag", imu.mag), ("rotation", imu.rotation)):
        if (rows or name == "accel") and len(rows or ()) != len(imu.times):
            raise PayloadError(f"`{name}` has {len(rows or ())} rows for {len(imu.times)} times")
    return imu, ()


def decode_steps(payload: bytes) -> tuple[Steps, Sequence[str]]:
    steps = decode_leniently(_STEPS, payload)
    check_count(steps.steps, "steps", MAX_STEPS)
    return steps, ()


DECODERS: Mapping[str, Decoder] = {"scan": decode_scan, "imu": decode_imu, "steps": decode_steps}
"""The decoder for each kind of input topic in Aisleway's own format."""


def _salvage_scan(payload: bytes) -> tuple[Scan, Sequence[str]]:
    """Decode a scan that failed as a whole one reading at a time, and keep the readings that are well formed."""
    raw = decode_leniently(_SCAN_OF_RAW_READINGS, payload)
    check_count(raw.readings, "readings")
    readings, causes = [], []
    for text in raw.readings:
        try:
            readings.append(decode_json(_READING, text))
        except PayloadError as error:
            causes.append(str(error))
    scan = Scan(raw.t, readings, raw.radio or "ble", raw.advertises, bool(raw.gateway), filtered=bool(raw.filtered))
    scan.waited = raw.waited or 0.0
    with suppress(PayloadError):
        scan.batteries = decode_json(_BATTERIES, raw.batteries)
    check_count(scan.batteries or (), "batteries")
    return scan, causes
