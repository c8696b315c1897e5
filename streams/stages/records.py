"""The records that pass between the stages.

    ingest ──IngestBatch──► track (one per shard) ──TrackReport──► site ──SiteFeedback──► track

Time moves in ticks, which are whole seconds. A shard runs a tick once ingest has closed it and the site stage's
feedback on the previous tick has come, so no result depends on which record overtakes which. Any record may be
delivered twice.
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
"""The flag of a reading whose subject is the receiver (a phone hears a beacon), not the emitter."""
WIFI = 2
"""The flag of a reading from Wi-Fi rather than BLE."""
FILTERED = 4
"""The flag of a reading whose RSSI is the sender's own average over the last few seconds."""


class Readings(Struct):
    """A table of readings, with one array per column. The columns that hold ids are indices into `names`."""

    names: list[str]
    subject: I32
    """The device that a reading is about, or the receiver where both ends are anchors."""
    other: I32
    """The other end of each reading's link: an anchor, or any other emitter that the subject heard."""
    address: I32
    """The MAC that `other` was heard from, or `other` itself if the reading gave none."""
    rssi: F32
    tx: F32
    """The emitter's advertised strength at 1 m, in dBm, or NaN if the reading gave none."""
    t: F64
    """When each reading was heard, in seconds by the pipeline's clock."""
    stamp_ms: I64
    """When each reading was heard, by the sender's own clock. It is the same each time that a reading is delivered."""
    flags: U8
    """Each reading's combination of `DEVICE_RECEIVED`, `WIFI` and `FILTERED`."""

    def __len__(self) -> int:
        return len(self.rssi)

    @classmethod
    def empty(cls) -> Self:
        types = (np.int32, np.int32, np.int32, np.float32, np.float32, np.float64, np.int64, np.uint8)
        return cls([], *(np.empty(0, dtype) for dtype in types))  # type: ignore[arg-type]

    def take(self, rows: Bool) -> "Readings":
        """Return the rows that a mask selects. `names` is shared, not shortened."""
        return Readings(self.names, *(getattr(self, column)[rows] for column in self.__struct_fields__[1:]))

    def compact(self) -> "Readings":
        """Return the same rows with only the names that they use, which makes the record smaller to send."""
        used, indices = np.unique(np.stack((self.subject, self.other, self.address)), return_inverse=True)
        subject, other, address = indices.reshape(3, -1).astype(np.int32)
        names = [self.names[i] for i in used.tolist()]
        return Readings(names, subject, other, address, self.rssi, self.tx, self.t, self.stamp_ms, self.flags)

    @classmethod
    def join(cls, parts: list["Readings"]) -> "Readings":
        """Concatenate several tables in order, listing each name once."""
        parts = [part for part in parts if len(part)]
        if len(parts) <= 1:
            return parts[0] if parts else cls.empty()
        indices: dict[str, int] = {}
        remaps = [np.array([indices.setdefault(name, len(indices)) for name in p.names], np.int32) for p in parts]
        ids = [
            np.concatenate([remap[getattr(part, column)] for part, remap in zip(parts, remaps, strict=True)])
            for column in cls.__struct_fields__[1:4]
        ]
        values = [np.concatenate([getattr(part, column) for part in parts]) for column in cls.__struct_fields__[4:]]
        return cls(list(indices), *ids, *values)


class MotionMessage(Struct):
    """One device's `imu` or `steps` message, on its way to that device's shard."""

    device: str
    clock_offset_s: float
    """The seconds to add to the message's times to get the pipeline's."""
    imu: Imu | None = None
    steps: Steps | None = None


class IngestBatch(Struct, tag="Batch"):
    """All or some of what arrived for one shard during one tick."""

    shard: int
    tick: int
    closes: bool
    """Whether this is the tick's last batch for this shard. It serves as the watermark."""
    readings: Readings
    motions: list[MotionMessage] = []
    links: Readings | None = None
    """The readings between anchors. Like the fields below, they pass through shard 0 to the site stage."""
    events: list[Event] = []
    tally: dict[str, int] = {}


class Levels(Struct):
    """The learned signal levels of some devices, with one row per device."""

    level_db: F32
    """How much stronger each device's links with anchors are than the usual -59 dBm at 1 m."""
    emitter_share: F32
    """The fraction of the evidence for each device's level that came from gateways hearing the device."""
    receiver_share: F32
    """The fraction of the evidence for each device's level that came from the device hearing beacons. Both fractions
    are 0 if no level is known."""


class CalibrationSample(Struct, array_like=True):
    """The readings between one device and the anchors in one tick, which the site stage calibrates from."""

    key: int
    """A hash of the device's id."""
    floor: int
    source: I32
    """The index of each reading's anchor."""
    rssi: F32
    """Each reading's RSSI. An unsurveyed beacon's is adjusted as if the beacon advertised the usual strength."""
    device_received: Bool
    advertised_db: F32 | None = None
    """How much stronger than usual each reading's beacon advertised itself to be, or None if none differed."""


class TrackReport(Struct, tag="Report"):
    """One shard's results for one tick. Its positions and events are ready to publish."""

    shard: int
    tick: int
    positions: list[Position]
    events: list[Event]
    links: Readings
    """The readings between anchors, passed on from ingest."""
    sightings: Readings
    """Tracked devices' readings of emitters that are neither anchors nor on the radio map, and so may be devices."""
    dormant: list[str]
    """The devices that are still tracked, but have not been heard recently enough for a position."""
    active_anchors: list[str]
    """The anchors that heard a device or were heard by one. Filled only every few ticks, for all the ticks since."""
    tally: dict[str, int]
    devices: int
    """The number of devices that the shard is tracking."""
    levels: Levels | None = None
    """The signal level of each device in `positions`, then in `dormant`. None if the localizer learns no levels."""
    samples: list[CalibrationSample] = []


class Partner(Struct):
    """A range measurement between two devices: `device` was about `distance_m` from another, which was at `x`, `y`.

    An `accuracy` of 0 says only that `device` is still present, because the other is no better located.
    """

    device: str
    x: float
    y: float
    accuracy: float
    """The 90% bound, in metres, on how far `device` is from the ring of radius `distance_m` around `x`, `y`. It covers
    the other device's error and the error of the distance."""
    distance_m: float
    """The median distance between the two devices, given the RSSI alone."""


class SiteFeedback(Struct, tag="Guidance"):
    """The site stage's feedback to one shard on one tick. It applies from the next tick on."""

    shard: int
    tick: int
    correction: Correction | None = None
    partners: list[Partner] = []


def shard_of(device: str, shards: int) -> int:
    """Return the shard that tracks a device, by a stable hash of its id."""
    return id_hash(device) % shards


def batches_by_shard(
    shards: int, tick: int, closes: bool, readings: Readings, motions: list[MotionMessage]
) -> list[IngestBatch]:
    """Split one tick's readings and motion messages by device, and return one batch for every shard."""
    batches = [IngestBatch(shard, tick, closes, readings) for shard in range(shards)]
    if shards > 1 and len(readings):
        shard = np.array([shard_of(name, shards) for name in readings.names])[readings.subject]
        for batch in batches:
            batch.readings = readings.take(shard == batch.shard).compact()
    for motion in motions:
        batches[shard_of(motion.device, shards)].motions.append(motion)
    return batches
