"""The frames, as typed records. Each but telemetry has an `id` in its one spelling, and `tx`, its strength at 1 m."""

from typing import Literal

from msgspec import Struct

from aisleway.ids import advertised_id


class _Frame(Struct, frozen=True, gc=False, tag=str.lower, tag_field="frame"):
    pass


class IBeacon(_Frame, frozen=True):
    uuid: str
    major: int
    minor: int
    tx: int

    @property
    def id(self) -> str:
        return f"{self.uuid}:{self.major}:{self.minor}"


class AltBeacon(IBeacon, frozen=True):
    """Its 20 bytes of id are split as an iBeacon's, which is the custom."""

    company: int = 0xFFFF
    reserved: int = 0


class EddystoneUid(_Frame, frozen=True):
    namespace: str
    instance: str
    tx: int

    @property
    def id(self) -> str:
        return f"{self.namespace}:{self.instance}"


class EddystoneTlm(_Frame, frozen=True):
    """It names no beacon: only its address ties it to one."""

    volts: float | None
    celsius: float | None
    adverts: int
    uptime_s: float


class _AgentFrame(_Frame, frozen=True):
    sender: int
    """An `advert_key`."""
    tx: int

    @property
    def id(self) -> str:
        return advertised_id(self.sender)


class RangingParameters(_AgentFrame, frozen=True):
    """log10(distance) = alpha × RSSI + beta: for the sender, on behalf of a beacon near it, or for the whole site."""

    scope: Literal["own", "behalf", "global"]
    subject: int
    """The `advert_key` of the anchor that the line is for, or 0 for the whole site."""
    alpha: float
    beta: float


class DevicePosition(_AgentFrame, frozen=True):
    x: float
    y: float
    accuracy: float
    floor: int
    """The lower 16 bits of the `advert_key` of the floor's id."""


Frame = IBeacon | EddystoneUid | EddystoneTlm | RangingParameters | DevicePosition
