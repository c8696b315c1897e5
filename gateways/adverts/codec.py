"""Converts frames to and from the 31 bytes of an advert.

Decoding never raises: bytes that hold no known frame give None. docs/integrate/adverts.md has the layouts.
"""

import math
import struct
from collections.abc import Mapping
from typing import Literal
from uuid import UUID

from gateways.adverts.frames import (
    AltBeacon,
    DevicePosition,
    EddystoneTlm,
    EddystoneUid,
    Frame,
    IBeacon,
    RangingParameters,
)

_FLAGS = b"\x02\x01\x06"
"""The flags structure that starts each encoded advert: generally discoverable, and no classic Bluetooth."""
_SERVICE_DATA, _MANUFACTURER_DATA = 0x16, 0xFF

_IBEACON_START, _ALTBEACON_CODE = b"\x4c\x00\x02\x15", b"\xbe\xac"
_BEACON = struct.Struct(">4x16sHHb")

_UID_START, _TLM_START = b"\xaa\xfe\x00", b"\xaa\xfe\x20\x00"
_UID, _TLM = struct.Struct(">b10s6s"), struct.Struct(">HhII")
_LOSS_TO_1_M_DB = 41
"""The path loss from 0 m, where Eddystone states its RSSI, to the 1 m that all frames here use."""
_NO_TEMPERATURE = -0x8000
"""The temperature value by which an Eddystone beacon says that it has no sensor."""

_AGENT_START = b"\xff\xffAW\x01"
"""The prefix of an agent's own frames: the company id reserved for testing, "AW", and the layout's version."""
_PARAMETERS, _POSITION = struct.Struct(">BIbIff"), struct.Struct(">BIbffHH")
_SCOPES: Mapping[int, Literal["own", "behalf", "global"]] = {0xFF: "own", 0xFE: "behalf", 0xFD: "global"}
_POSITION_TYPE = 0xFC
"""The type byte of a position frame. It and the three in `_SCOPES` follow figure 7 of Qiu, Lin and Tseng."""


def decode_advert(data: bytes) -> Frame | None:
    """Return the first known frame in a whole advert, which is a sequence of length-type-value structures."""
    offset = 0
    while offset + 1 < len(data):
        end = offset + 1 + data[offset]
        if data[offset + 1] == _MANUFACTURER_DATA:
            if frame := decode_manufacturer_data(data[offset + 2 : end]):
                return frame
        elif data[offset + 1] == _SERVICE_DATA and (frame := decode_service_data(data[offset + 2 : end])):
            return frame
        offset = end
    return None


def decode_manufacturer_data(data: bytes) -> Frame | None:
    """Decode an iBeacon, AltBeacon or agent frame. `data` begins with the company id, low byte first."""
    if data.startswith(_AGENT_START):
        return _decode_agent_frame(data[len(_AGENT_START) :])
    is_ibeacon = data.startswith(_IBEACON_START)
    if len(data) < _BEACON.size or not (is_ibeacon or data[2:4] == _ALTBEACON_CODE):
        return None
    uuid, major, minor, tx = _BEACON.unpack_from(data)
    digits = uuid.hex()
    uuid = f"{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:]}"
    if is_ibeacon:
        return IBeacon(uuid, major, minor, tx)
    reserved = int.from_bytes(data[_BEACON.size : _BEACON.size + 1])
    return AltBeacon(uuid, major, minor, tx, int.from_bytes(data[:2], "little"), reserved)


def decode_service_data(data: bytes) -> Frame | None:
    """Decode an Eddystone UID or telemetry frame. `data` begins with the 16-bit service UUID, low byte first."""
    if data.startswith(_UID_START) and len(data) >= len(_UID_START) + _UID.size:
        tx, namespace, instance = _UID.unpack_from(data, len(_UID_START))
        return EddystoneUid(namespace.hex(), instance.hex(), tx - _LOSS_TO_1_M_DB)
    if data.startswith(_TLM_START) and len(data) >= len(_TLM_START) + _TLM.size:
        millivolts, temperature, adverts, tenths = _TLM.unpack_from(data, len(_TLM_START))
        celsius = None if temperature == _NO_TEMPERATURE else temperature / 256
        return EddystoneTlm(millivolts / 1000 or None, celsius, adverts, tenths / 10)
    return None


def encode_advert(frame: Frame) -> bytes:
    """Encode a frame as a whole advert. Raises ValueError for a value that does not fit its field."""
    try:
        if isinstance(frame, EddystoneUid | EddystoneTlm):
            return _FLAGS + b"\x03\x03\xaa\xfe" + _structure(_SERVICE_DATA, _service_data(frame))
        return _FLAGS + _structure(_MANUFACTURER_DATA, _manufacturer_data(frame))
    except (struct.error, OverflowError) as error:
        raise ValueError(f"{frame} does not fit an advert: {error}") from None


def _decode_agent_frame(body: bytes) -> Frame | None:
    if len(body) < _PARAMETERS.size:
        return None
    if body[0] == _POSITION_TYPE:
        _, sender, tx, x, y, accuracy_cm, floor = _POSITION.unpack_from(body)
        return DevicePosition(sender, tx, x, y, accuracy_cm / 100, floor) if math.isfinite(x + y) else None
    kind, sender, tx, subject, alpha, beta = _PARAMETERS.unpack_from(body)
    if kind in _SCOPES and math.isfinite(alpha + beta):
        return RangingParameters(sender, tx, _SCOPES[kind], subject, alpha, beta)
    return None


def _structure(kind: int, value: bytes) -> bytes:
    """Return one length-type-value structure of an advert."""
    return bytes((len(value) + 1, kind)) + value


def _manufacturer_data(frame: IBeacon | RangingParameters | DevicePosition) -> bytes:
    if isinstance(frame, RangingParameters):
        kind = next(kind for kind, scope in _SCOPES.items() if scope == frame.scope)
        return _AGENT_START + _PARAMETERS.pack(kind, frame.sender, frame.tx, frame.subject, frame.alpha, frame.beta)
    if isinstance(frame, DevicePosition):
        place = (frame.x, frame.y, min(round(frame.accuracy * 100), 0xFFFF), frame.floor)
        return _AGENT_START + _POSITION.pack(_POSITION_TYPE, frame.sender, frame.tx, *place)
    body = _BEACON.pack(UUID(frame.uuid).bytes, frame.major, frame.minor, frame.tx)[len(_IBEACON_START) :]
    if isinstance(frame, AltBeacon):
        return frame.company.to_bytes(2, "little") + _ALTBEACON_CODE + body + bytes((frame.reserved,))
    return _IBEACON_START + body


def _service_data(frame: EddystoneUid | EddystoneTlm) -> bytes:
    if isinstance(frame, EddystoneTlm):
        temperature = _NO_TEMPERATURE if frame.celsius is None else round(frame.celsius * 256)
        millivolts = round((frame.volts or 0) * 1000)
        return _TLM_START + _TLM.pack(millivolts, temperature, frame.adverts, round(frame.uptime_s * 10))
    namespace, instance = bytes.fromhex(frame.namespace), bytes.fromhex(frame.instance)
    if (len(namespace), len(instance)) != (10, 6):
        raise ValueError(f"{frame} does not fit an advert: a namespace has 10 bytes, and an instance 6")
    return _UID_START + _UID.pack(frame.tx + _LOSS_TO_1_M_DB, namespace, instance) + b"\0\0"
