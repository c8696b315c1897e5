"""What passes between stages.

    ingest ──Batch──► track (one per shard) ──Report──► site ──Guidance──► track

Time moves in ticks, which are whole seconds. A shard runs a tick once ingest has closed it and the site stage has
answered the tick before, so no result depends on which record overtakes which. Any record may come twice.
"""

from typing import Self

import numpy as np
from msgspec import Struct

from aisleway.arrays import F32, F64, I32, I64, U8, Bool
from aisleway.ids import id_hash
from aisleway.messages import Event, Imu, Position, Steps
from localizers.interface import Correction

RECORD_VERSION = 1

DEVICE_RECEIVED = 1
"""Flag: the subject is the receiver (a phone hears a beacon), not the emitter."""
WIFI = 2
FILTERED = 4
"""Flag: the RSSI is the sender's own average over the last seconds."""


class Readings(Struct):
    """Readings as columns. Ids are places in `names`."""

    names: list[str]
    subject: I32
    """The device that a reading is about, or the receiver where both ends are anchors."""
    other: I32
    address: I32
    """The MAC that `other` was heard from, which is `other` itself where the reading gave none."""
    rssi: F32
    tx: F32
    """NaN where the reading gave none."""
    t: F64
    """By the pipeline's clock."""
    stamp_ms: I64
    """By the sender's clock, which is the same each time that the reading comes."""
    flags: U8

    def __len__(self) -> int:
        return len(self.rssi)

    @classmethod
    def empty(cls) -> Self:
        types = (np.int32, np.int32, np.int32, np.float32, np.float32, np.float64, np.int64, np.uint8)
        return cls([], *(np.empty(0, dtype) for dtype in types))  # type: ignore[arg-type]

    def take(self, rows: Bool) -> "Readings":
        """Some rows, still with all the names."""
        return Readings(self.names, *(getattr(self, column)[rows] for column in self.__struct_fields__[1:]))

    def compact(self) -> "Readings":
        """The same rows with only the names that they use, to be sent on."""
        used, places = np.unique(np.stack((self.subject, self.other, self.address)), return_inverse=True)
        subject, other, address = places.reshape(3, -1).astype(np.int32)
        names = [self.names[i] for i in used.tolist()]
        return Readings(names, subject, other, address, self.rssi, self.tx, self.t, self.stamp_ms, self.flags)

    @classmethod
    def join(cls, parts: list["Readings"]) -> "Readings":
        """All the rows in order, with each name listed once."""
        parts = [part for part in parts if len(part)]
        if len(parts) <= 1:
            return parts[0] if parts else cls.empty()
        places: dict[str, int] = {}
        moves = [np.array([places.setdefault(name, len(places)) for name in p.names], np.int32) for p in parts]
        ids = [
            np.concatenate([move[getattr(part, column)] for part, move in zip(parts, moves, strict=True)])
            for column in cls.__struct_fields__[1:4]
        ]
        values = [np.concatenate([getattr(part, column) for part in parts]) for column in cls.__struct_fields__[4:]]
        return cls(list(places), *ids, *values)


class MotionMessage(Struct):
    """One `imu` or `steps` message."""

    device: str
    clock_offset_s: float
    """Add it to the message's times to get the pipeline's."""
    imu: Imu | None = None
    steps: Steps | None = None


class IngestBatch(Struct, tag="Batch"):
    """Some of what arrived during one tick, for one shard."""

    shard: int
    tick: int
    closes: bool
    """Nothing more will come for this tick. This is the watermark."""
    readings: Readings
    motions: list[MotionMessage] = []
    links: Readings | None = None
    """Readings between anchors. Like the fields below, they pass through shard 0 to the site stage."""
    events: list[Event] = []
    tally: dict[str, int] = {}


class Levels(Struct):
    """What is known of the radios of some devices, as columns."""

    level_db: F32
    """By how much the device's links with anchors are stronger than -59 dBm at 1 m."""
    emitter_share: F32
    """The share of the evidence for that level in which a gateway heard the device."""
    receiver_share: F32
    """The share in which the device heard a beacon. Both shares are 0 where no level is known."""


class CalibrationSample(Struct, array_like=True):
    """One device's readings with anchors in one tick, for calibration."""

    key: int
    """A hash of the device's id."""
    floor: int
    source: I32
    rssi: F32
    """A beacon's is as if it advertised the usual strength."""
    device_received: Bool


class TrackReport(Struct, tag="Report"):
    """What one shard made of one tick. Its positions and events are ready to publish."""

    shard: int
    tick: int
    positions: list[Position]
    events: list[Event]
    links: Readings
    sightings: Readings
    """What tracked devices heard that is no anchor and is on no radio map: other devices, perhaps."""
    dormant: list[str]
    """Devices that are still tracked, but have not been heard lately enough for a position."""
    active_anchors: list[str]
    """Those that heard a device or were heard by one. Listed every few ticks only, for all the ticks since."""
    tally: dict[str, int]
    devices: int
    """How many the shard is tracking."""
    levels: Levels | None = None
    """One row for each of `positions`, and then for each of `dormant`. None if the localizer learns no levels."""
    samples: list[CalibrationSample] = []


class Partner(Struct):
    """`device` was about `distance_m` from another device, which was at `x`, `y`. An `accuracy` of 0 says only that
    `device` is still there, since the other is no better located."""

    device: str
    x: float
    y: float
    accuracy: float
    """Nine times in ten, `device` is within this of the ring. It holds the other's error and that of the distance."""
    distance_m: float
    """The ring's radius: the median of the distance, given the RSSI alone."""


class SiteFeedback(Struct, tag="Guidance"):
    """The site stage's answer to one tick, for one shard. It holds from the next tick on."""

    shard: int
    tick: int
    correction: Correction | None = None
    partners: list[Partner] = []


def shard_of(device: str, shards: int) -> int:
    return id_hash(device) % shards


def batches_by_shard(
    shards: int, tick: int, closes: bool, readings: Readings, motions: list[MotionMessage]
) -> list[IngestBatch]:
    batches = [IngestBatch(shard, tick, closes, readings) for shard in range(shards)]
    if shards > 1 and len(readings):
        shard = np.array([shard_of(name, shards) for name in readings.names])[readings.subject]
        for batch in batches:
            batch.readings = readings.take(shard == batch.shard).compact()
    for motion in motions:
        batches[shard_of(motion.device, shards)].motions.append(motion)
    return batches
