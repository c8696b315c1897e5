"""The messages on MQTT, as typed records. Units are metres, dBm, and seconds since 1970."""

from typing import Literal, NamedTuple

from msgspec import Struct

from aisleway.analytics_messages import AnalyticsMessage, Occupancy
from aisleway.topics import topic

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]


class Message(NamedTuple):
    """One MQTT message as it arrived, live or in a recording."""

    topic: str
    payload: bytes
    arrival: float
    retained: bool = False


class Reading(Struct, omit_defaults=True, gc=False):
    """A receiver heard the emitter `id` at the strength `rssi`."""

    id: str
    rssi: float
    t: float | None = None
    """When it was heard, by the sender's clock."""
    tx: float | None = None
    """The strength that the emitter advertises for 1 m."""
    mac: str | None = None


class Battery(Struct, omit_defaults=True, gc=False):
    """What an emitter's telemetry says. `id` and `mac` are as in a reading of it."""

    id: str
    volts: float
    mac: str | None = None


class Scan(Struct, omit_defaults=True, gc=False):
    t: float
    """The sender's clock at the moment of sending, as in every message in."""
    readings: list[Reading]
    radio: Literal["ble", "wifi"] = "ble"
    advertises: str | None = None
    """Readings of this emitter are readings of the sender."""
    gateway: bool = False
    """The sender is fixed in place, so it is never tracked, even while it is not yet an anchor."""
    batteries: list[Battery] | None = None
    filtered: bool = False
    """Each RSSI is the sender's own average over the last seconds."""
    waited: float = 0.0
    """The sender kept this message for so many seconds, because the broker was away."""


class Status(Struct, omit_defaults=True, gc=False):
    """An agent's word on itself, retained. Its will has only `online`."""

    online: bool
    t: float | None = None
    version: str | None = None
    radio: str | None = None
    """`scanning`, or why it is not."""
    advertises: str | None = None
    uptime_s: float | None = None
    adverts_per_s: float | None = None
    readings_per_s: float | None = None
    spool_bytes: int | None = None
    dropped_batches: int | None = None
    scan_restarts: int | None = None


class Listing(Struct, gc=False):
    """What a site lists, retained, so that its agents know what to forward besides beacons."""

    devices: list[str] = []
    anchors: dict[str, list[str]] = {}
    """Each one's aliases."""


class Imu(Struct, omit_defaults=True, gc=False):
    """Motion sensors, one row per time, in Android's axes: m/s² with gravity, rad/s, µT, and x, y, z, w."""

    t: float
    times: list[float]
    accel: list[Vector]
    gyro: list[Vector] | None = None
    mag: list[Vector] | None = None
    rotation: list[Quaternion] | None = None
    advertises: str | None = None


class Step(Struct, omit_defaults=True, gc=False):
    t: float
    heading: float | None = None
    """Degrees clockwise from north."""
    length: float | None = None


class Steps(Struct, omit_defaults=True, gc=False):
    t: float
    steps: list[Step]
    advertises: str | None = None


class Position(Struct, frozen=True, omit_defaults=True, gc=False):
    t: float
    device: str
    floor: str
    x: float
    y: float
    accuracy: float
    """The radius that holds the true place nine times in ten."""
    zone: str | None = None


class Event(Struct, frozen=True, omit_defaults=True, gc=False):
    """Something happened. The same happening always gets the same `id`, so a repeat can be told."""

    id: str
    t: float
    kind: str
    device: str | None = None
    zone: str | None = None
    anchor: str | None = None
    other: str | None = None
    """The second device of an encounter."""
    start: float | None = None
    end: float | None = None
    distance: float | None = None
    detail: str | None = None
    """A sentence for people, where the event is a warning."""
    value: float | None = None
    """Seconds that a `clock` is behind, a battery's volts, a visit's seconds, or the shoppers in a zone."""
    figures: dict[str, float] | None = None
    """Of `vitals`."""
    group: str | None = None
    """The device's."""
    shelf: str | None = None


class RangingLine(Struct, frozen=True):
    """log10(distance) = alpha × RSSI + beta."""

    alpha: float
    beta: float


class RangingModel(Struct, frozen=True, rename={"overall": "global"}):
    """The model topic's payload: how to turn RSSI into distance, for the site and for each anchor."""

    t: float
    overall: RangingLine
    anchors: dict[str, RangingLine]


Output = Position | Event | RangingModel | AnalyticsMessage


def event_id(kind: str, t: float, *subjects: str) -> str:
    return "/".join((kind, *subjects, f"{t:.0f}"))


def output_topic(site: str, output: Output) -> str:
    if isinstance(output, Position):
        return topic(site, "position", output.device)
    if isinstance(output, Event):
        return topic(site, "event", output.kind)
    return topic(site, "model" if isinstance(output, RangingModel) else str(output.__struct_config__.tag))


def is_retained(output: Output) -> bool:
    return isinstance(output, RangingModel | Occupancy)
