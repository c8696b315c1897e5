"""A Sensor Logger batch, decoded: records, one for each sample of each sensor, timed in nanoseconds."""

import math
import re
from statistics import median_low
from typing import Annotated

import msgspec
from msgspec import Meta, Raw, Struct

from aisleway.messages import Reading
from aisleway.payloads import PayloadError, decode_json
from gateways.adverts.codec import decode_advert, decode_manufacturer_data, decode_service_data
from gateways.adverts.frames import EddystoneTlm, Frame
from gateways.formats.phone_motion import GRAVITY, GYRO, LINEAR, MAG, ROTATION, TOTAL

_WILD_S = 3600.0
MAC = re.compile(r"[0-9a-fA-F]{2}(:[0-9a-fA-F]{2}){5}")
_EDDYSTONE = re.compile(r"(?:^|\|)(?:0000)?feaa[\w-]*:(\w+)", re.IGNORECASE)

_Number = Annotated[int, Meta(ge=-(1 << 53), le=1 << 53)]
"""A checkpoint can hold it."""


class _Header(Struct, rename="camel"):
    device_id: str = ""


class SensorLoggerBatch(_Header, kw_only=True):
    payload: list[Raw]
    message_id: _Number | None = None
    session_id: str = ""


class _Record(Struct, gc=False):
    name: str
    time: float
    values: Raw = Raw()


class _Vector(Struct, gc=False):
    x: float
    y: float
    z: float


class _Orientation(Struct, gc=False):
    qx: float
    qy: float
    qz: float
    qw: float


class Advert(Struct, rename="camel", gc=False):
    id: str
    rssi: float
    manufacturer_data: str | None = None
    service_data: str | None = None
    advertisement: str | None = None


class AccessPoint(Struct, gc=False):
    bssid: str
    level: float


class StepCount(Struct, gc=False):
    steps: _Number


HEADER = msgspec.json.Decoder(_Header)
BATCH = msgspec.json.Decoder(SensorLoggerBatch, strict=False)
_RECORD = msgspec.json.Decoder(_Record, strict=False)
_Values = _Vector | _Orientation | Advert | AccessPoint | StepCount
_KINDS = dict.fromkeys((TOTAL, LINEAR, GRAVITY, GYRO, MAG), _Vector) | {
    ROTATION: _Orientation,
    "bluetooth": Advert,
    "wifi": AccessPoint,
    "pedometer": StepCount,
}
_VALUES = {name: msgspec.json.Decoder(kind, strict=False) for name, kind in _KINDS.items()}


def read_records(texts: list[Raw]) -> tuple[list[tuple[str, float, _Values]], list[str]]:
    """The sensor, the time in seconds and the values of each record that is of use, and why readings were dropped."""
    records: list[tuple[str, float, _Values]] = []
    faults = []
    for text in texts:
        name = ""
        try:
            record = decode_json(_RECORD, text)
            name = record.name.partition("-")[0].lower()
            if name in _VALUES and math.isfinite(record.time):
                values = decode_json(_VALUES[name], record.values or text)
                if isinstance(values, Advert | AccessPoint):
                    _check_strength(values.rssi if isinstance(values, Advert) else values.level)
                records.append((name, record.time / 1e9, values))
        except PayloadError as error:
            if name in ("", "bluetooth", "wifi"):
                faults.append(str(error))
    middle = median_low(t for _, t, _ in records) if records else 0.0
    wild = [name for name, t, _ in records if abs(t - middle) > _WILD_S]
    faults += ["its time is far from the rest of its batch" for name in wild if name in ("bluetooth", "wifi")]
    return [record for record in records if abs(record[1] - middle) <= _WILD_S] if wild else records, faults


def _check_strength(rssi: float) -> None:
    if not math.isfinite(rssi):
        raise PayloadError(f"impossible RSSI {rssi}")


def advert_reading(advert: Advert, t: float) -> Reading:
    """iOS makes up an id for each emitter, which is no address and means nothing to another phone."""
    if (frame := _frame(advert)) is None or isinstance(frame, EddystoneTlm):
        return Reading(advert.id, advert.rssi, t)
    return Reading(frame.id, advert.rssi, t, frame.tx, advert.id if MAC.fullmatch(advert.id) else None)


def _frame(advert: Advert) -> Frame | None:
    try:
        frame = decode_manufacturer_data(bytes.fromhex(advert.manufacturer_data or ""))
        if frame is None and (eddystone := _EDDYSTONE.search(advert.service_data or "")):
            frame = decode_service_data(bytes.fromhex(f"aafe{eddystone[1]}"))
        return frame or decode_advert(bytes.fromhex(advert.advertisement or ""))
    except ValueError:
        return None
