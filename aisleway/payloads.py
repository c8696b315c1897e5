"""Payloads in, from bytes to typed records. One bad reading never costs the good ones beside it."""

import re
from contextlib import suppress
from typing import Literal, TypeVar

import msgspec
from msgspec import Raw, Struct

from aisleway.messages import Battery, Imu, Reading, Scan, Steps

MAX_PAYLOAD_BYTES = 4 << 20

T = TypeVar("T")


class PayloadError(ValueError):
    """The payload as a whole cannot be used."""


class _ScanOfRawReadings(Struct):
    t: float
    readings: list[Raw]
    radio: Literal["ble", "wifi"] | None = None
    advertises: str | None = None
    gateway: bool | None = None
    batteries: Raw = Raw()
    filtered: bool | None = None
    waited: float | None = None


_NOT_A_NUMBER = re.compile(rb'": ?(NaN|-?Infinity)(?=[,} ])')
_SCAN = msgspec.json.Decoder(Scan)
_SCAN_OF_RAW_READINGS = msgspec.json.Decoder(_ScanOfRawReadings, strict=False)
_READING = msgspec.json.Decoder(Reading, strict=False)
_BATTERIES = msgspec.json.Decoder(list[Battery] | None, strict=False)
_IMU = msgspec.json.Decoder(Imu)
_STEPS = msgspec.json.Decoder(Steps)


def decode_json(decoder: "msgspec.json.Decoder[T]", payload: bytes | Raw) -> T:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise PayloadError(f"the payload is larger than {MAX_PAYLOAD_BYTES >> 20} MiB")
    try:
        return decoder.decode(payload)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise PayloadError(str(error)) from None
    except RecursionError:
        raise PayloadError("the JSON is nested too deeply") from None


def without_nan(text: bytes) -> bytes:
    """Python's json module writes NaN and Infinity, which are not JSON. As null they spoil one value only."""
    return _NOT_A_NUMBER.sub(b'":null', text)


def decode_scan(payload: bytes) -> tuple[Scan, list[str]]:
    """The scan with its well-formed readings, and the cause for each reading that was not."""
    try:
        return decode_json(_SCAN, payload), []
    except PayloadError:
        raw = decode_json(_SCAN_OF_RAW_READINGS, without_nan(payload))
    readings, faults = [], []
    for text in raw.readings:
        try:
            readings.append(decode_json(_READING, text))
        except PayloadError as error:
            faults.append(str(error))
    scan = Scan(raw.t, readings, raw.radio or "ble", raw.advertises, bool(raw.gateway), filtered=bool(raw.filtered))
    scan.waited = raw.waited or 0.0
    with suppress(PayloadError):
        scan.batteries = decode_json(_BATTERIES, raw.batteries)
    return scan, faults


def decode_imu(payload: bytes) -> Imu:
    imu = decode_json(_IMU, payload)
    for name, rows in (("accel", imu.accel), ("gyro", imu.gyro), ("mag", imu.mag), ("rotation", imu.rotation)):
        if (rows or name == "accel") and len(rows or ()) != len(imu.times):
            raise PayloadError(f"`{name}` has {len(rows or ())} rows for {len(imu.times)} times")
    return imu


def decode_steps(payload: bytes) -> Steps:
    return decode_json(_STEPS, payload)
