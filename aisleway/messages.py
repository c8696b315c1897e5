"""The messages on MQTT, as typed records. Units are metres, dBm, and seconds since 1970."""

from typing import Literal, NamedTuple

from msgspec import Struct

from aisleway.analytics_messages import AnalyticsMessage, LearningStatus, Occupancy
from aisleway.topics import topic

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]


class Message(NamedTuple):
    """One raw MQTT message with its arrival time, live or from a recording."""

    topic: str
    payload: bytes
    arrival: float
    retained: bool = False


class Reading(Struct, omit_defaults=True, gc=False):
    """One RSSI measurement: the scan's receiver heard the emitter `id` at the strength `rssi`."""

    id: str
    rssi: float
    t: float | None = None
    """The time at which the emitter was heard, by the sender's clock."""
    tx: float | None = None
    """The strength that the emitter advertises for 1 m."""
    mac: str | None = None
    """The address that the signal came from, where `id` is a beacon's own identity."""


class Battery(Struct, omit_defaults=True, gc=False):
    """The battery voltage that an emitter reports. `id` and `mac` identify the emitter as they do in a `Reading`."""

    id: str
    volts: float
    mac: str | None = None


class Scan(Struct, omit_defaults=True, gc=False):
    """A message of the readings that one receiver took. The topic names the receiver."""

    t: float
    """The sender's clock at the moment of sending, as in every input message."""
    readings: list[Reading]
    radio: Literal["ble", "wifi"] = "ble"
    advertises: str | None = None
    """The id that the sender itself advertises, so that others' readings of that id count as readings of the sender."""
    gateway: bool = False
    """Whether the sender is fixed in place. If so it is never tracked, even while it is not yet an anchor."""
    batteries: list[Battery] | None = None
    filtered: bool = False
    """Whether each RSSI is the sender's own average over the last few seconds."""
    waited: float = 0.0
    """The seconds for which the sender held this message back because it could not reach the broker."""


class Status(Struct, omit_defaults=True, gc=False):
    """A gateway agent's retained report on its own health. Its MQTT will has only `online`."""

    online: bool
    t: float | None = None
    version: str | None = None
    radio: str | None = None
    """The state of the radio: `scanning`, or the reason why it is not."""
    advertises: str | None = None
    uptime_s: float | None = None
    adverts_per_s: float | None = None
    readings_per_s: float | None = None
    spool_bytes: int | None = None
    dropped_batches: int | None = None
    scan_restarts: int | None = None


class Listing(Struct, gc=False):
    """A site's listed devices and anchors, retained so that its agents know what to forward besides beacons."""

    devices: list[str] = []
    anchors: dict[str, list[str]] = {}
    """The aliases of each anchor, by its id."""


class Imu(Struct, omit_defaults=True, gc=False):
    """A message of a phone's motion sensor samples, with one row for each of `times`.

    Axes and units are Android's: `accel` in m/s² with gravity, `gyro` in rad/s, `mag` in µT, and `rotation` as the
    quaternion x, y, z, w.
    """

    t: float
    times: list[float]
    accel: list[Vector]
    gyro: list[Vector] | None = None
    mag: list[Vector] | None = None
    rotation: list[Quaternion] | None = None
    advertises: str | None = None


class Step(Struct, omit_defaults=True, gc=False):
    """One step that a phone detected, with its length in metres if that is known."""

    t: float
    heading: float | None = None
    """The direction of the step, in degrees clockwise from north."""
    length: float | None = None


class Steps(Struct, omit_defaults=True, gc=False):
    """A message of steps, from a phone that detects them itself."""

    t: float
    steps: list[Step]
    advertises: str | None = None


class Position(Struct, frozen=True, omit_defaults=True, gc=False):
    """The estimated place of a device at a whole second, in metres on its floor's plan."""

    t: float
    device: str
    floor: str
    x: float
    y: float
    accuracy: float
    """The accuracy radius: the true place lies within this many metres nine times in ten."""
    zone: str | None = None
    """The name of the smallest zone that holds the position, if any does."""


class Event(Struct, frozen=True, omit_defaults=True, gc=False):
    """Something that happened at a site, such as a zone entry, an encounter or a fault.

    `kind` decides which fields are set. The same occurrence always gets the same `id`, so a consumer can recognize a
    repeated delivery.
    """

    id: str
    t: float
    kind: str
    device: str | None = None
    zone: str | None = None
    anchor: str | None = None
    other: str | None = None
    """The second device of an encounter."""
    start: float | None = None
    """The time at which a visit, a stop at a shelf or an encounter began."""
    end: float | None = None
    distance: float | None = None
    """The distance between the two devices of an encounter."""
    detail: str | None = None
    """A sentence for people to read, where the event is a warning."""
    value: float | None = None
    """A number that depends on the kind: seconds that a clock is behind, volts, a visit's seconds, or shoppers."""
    figures: dict[str, float] | None = None
    """The metrics of a `vitals` event, by name."""
    group: str | None = None
    """The group that the device belongs to: `shopper`, `trolley` or `staff`."""
    shelf: str | None = None
    """The shelf section at which a shopper stopped."""


class RangingLine(Struct, frozen=True):
    """The line that turns RSSI into distance: log10(distance) = alpha × RSSI + beta."""

    alpha: float
    beta: float


class RangingModel(Struct, frozen=True, rename={"overall": "global"}):
    """The model topic's payload: how to turn RSSI into distance, for the site and for each anchor."""

    t: float
    overall: RangingLine
    anchors: dict[str, RangingLine]


Output = Position | Event | RangingModel | AnalyticsMessage
"""Any message that the pipeline produces."""


def event_id(kind: str, t: float, *subjects: str) -> str:
    """Return the id of an event, made of its kind, what it is about, and its time to the second."""
    return "/".join((kind, *subjects, f"{t:.0f}"))


def output_topic(site: str, output: Output) -> str:
    """Return the MQTT topic on which an output is published."""
    if isinstance(output, Position):
        return topic(site, "position", output.device)
    if isinstance(output, Event):
        return topic(site, "event", output.kind)
    return topic(site, "model" if isinstance(output, RangingModel) else str(output.__struct_config__.tag))


def is_retained(output: Output) -> bool:
    """Return whether an output is published with MQTT's retain flag."""
    return isinstance(output, RangingModel | Occupancy | LearningStatus)
