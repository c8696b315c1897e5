"""Decodes a Sensor Logger batch, which holds a record for each sample of each sensor, timed in nanoseconds."""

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

_MAX_TIME_SPREAD_S = 3600.0
"""The furthest that a record's time may be from the median of its batch before the record is dropped."""
MAC = re.compile(r"[0-9a-fA-F]{2}(:[0-9a-fA-F]{2}){5}")
_EDDYSTONE = re.compile(r"(?:^|\|)(?:0000)?feaa[\w-]*:(\w+)", re.IGNORECASE)

_Number = Annotated[int, Meta(ge=-(1 << 53), le=1 << 53)]
"""An integer that is small enough to be stored in a checkpoint."""


class _Header(Struct, rename="camel"):
    """The part of a batch that names its phone, which can be decoded without the records."""

    device_id: str = ""


class SensorLoggerBatch(_Header, kw_only=True):
    """One message from the app. Its records stay undecoded, so that a bad one does not fail the rest."""

    payload: list[Raw]
    message_id: _Number | None = None
    session_id: str = ""


class _Record(Struct, gc=False):
    """One sample of one sensor. Its values are under `values`, or else beside `name` and `time`."""

    name: str
    time: float
    values: Raw = Raw()


class _Vector(Struct, gc=False):
    """The values of a three-axis sensor's record."""

    x: float
    y: float
    z: float


class _Orientation(Struct, gc=False):
    """The values of an orientation record, as a quaternion."""

    qx: float
    qy: float
    qz: float
    qw: float


class Advert(Struct, rename="camel", gc=False):
    """The values of a Bluetooth record: the emitter's id, the RSSI, and the advert's data in hex."""

    id: str
    rssi: float
    manufacturer_data: str | None = None
    service_data: str | None = None
    advertisement: str | None = None


class AccessPoint(Struct, gc=False):
    """The values of a Wi-Fi record: the access point's BSSID, and its RSSI as `level`."""

    bssid: str
    level: float


class StepCount(Struct, gc=False):
    """The value of a pedometer record, which is a running total of steps."""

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
    """Decode a batch's records, and return the usable ones and the cause for each reading that was dropped.

    Each record is returned as its sensor's name, its time in seconds, and its values.
    """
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
                    _check_rssi(values.rssi if isinstance(values, Advert) else values.level)
                records.append((name, record.time / 1e9, values))
        except PayloadError as error:
            if name in ("", "bluetooth", "wifi"):
                faults.append(str(error))
    median_t = median_low(t for _, t, _ in records) if records else 0.0
    outliers = [name for name, t, _ in records if abs(t - median_t) > _MAX_TIME_SPREAD_S]
    faults += ["its time is far from the rest of its batch" for name in outliers if name in ("bluetooth", "wifi")]
    if outliers:
        records = [record for record in records if abs(record[1] - median_t) <= _MAX_TIME_SPREAD_S]
    return records, faults


def _check_rssi(rssi: float) -> None:
    if not math.isfinite(rssi):
        raise PayloadError(f"impossible RSSI {rssi}")


def advert_reading(advert: Advert, t: float) -> Reading:
    """Convert a Bluetooth record to a reading, under the beacon's id if its advert holds one.

    Only a real MAC is kept as a beacon's address. iOS makes up an id for each emitter, which means nothing to another
    phone.
    """
    if (frame := _frame(advert)) is None or isinstance(frame, EddystoneTlm):
        return Reading(advert.id, advert.rssi, t)
    return Reading(frame.id, advert.rssi, t, frame.tx, advert.id if MAC.fullmatch(advert.id) else None)


def _frame(advert: Advert) -> Frame | None:
    """Return the frame in whichever field of a Bluetooth record holds one, or None."""
    try:
        frame = decode_manufacturer_data(bytes.fromhex(advert.manufacturer_data or ""))
        if frame is None and (eddystone := _EDDYSTONE.search(advert.service_data or "")):
            frame = decode_service_data(bytes.fromhex(f"aafe{eddystone[1]}"))
        return frame or decode_advert(bytes.fromhex(advert.advertisement or ""))
    except ValueError:
        return None
