"""The contents of Bluetooth adverts, as typed records called frames.

Every frame except telemetry has `id`, the normalized id of its emitter, and `tx`, the RSSI at 1 m that it claims.
"""

from typing import Literal

from msgspec import Struct

from aisleway.ids import advertised_id


class _Frame(Struct, frozen=True, gc=False, tag=str.lower, tag_field="frame"):
    """The base of all frames. In JSON, the field `frame` holds the class name in lower case."""


class IBeacon(_Frame, frozen=True):
    """Apple's iBeacon frame, which identifies a beacon by a UUID and two 16-bit numbers."""

    uuid: str
    major: int
    minor: int
    tx: int

    @property
    def id(self) -> str:
        return f"{self.uuid}:{self.major}:{self.minor}"


class AltBeacon(IBeacon, frozen=True):
    """An AltBeacon frame. By convention its 20-byte id is split into UUID, major and minor, like an iBeacon's."""

    company: int = 0xFFFF
    reserved: int = 0


class EddystoneUid(_Frame, frozen=True):
    """An Eddystone-UID frame, which identifies a beacon by a 10-byte namespace and a 6-byte instance, in hex."""

    namespace: str
    instance: str
    tx: int

    @property
    def id(self) -> str:
        return f"{self.namespace}:{self.instance}"


class EddystoneTlm(_Frame, frozen=True):
    """An Eddystone telemetry frame. It carries no id, so only the Bluetooth address ties it to a beacon."""

    volts: float | None
    celsius: float | None
    adverts: int
    uptime_s: float


class _AgentFrame(_Frame, frozen=True):
    """The base of the frames that Aisleway's own agents advertise."""

    sender: int
    """The `advert_key` of the agent that sends the frame."""
    tx: int

    @property
    def id(self) -> str:
        return advertised_id(self.sender)


class RangingParameters(_AgentFrame, frozen=True):
    """An agent's frame with the coefficients of a ranging line, log10(distance) = alpha × RSSI + beta."""

    scope: Literal["own", "behalf", "global"]
    """Whom the line is for: the sender ("own"), a beacon near it ("behalf"), or the whole site ("global")."""
    subject: int
    """The `advert_key` of the anchor that the line is for, or 0 for the whole site."""
    alpha: float
    beta: float


class DevicePosition(_AgentFrame, frozen=True):
    """A mobile agent's frame with its own latest position and accuracy radius, in metres."""

    x: float
    y: float
    accuracy: float
    floor: int
    """The lower 16 bits of the `advert_key` of the floor's id."""


Frame = IBeacon | EddystoneUid | EddystoneTlm | RangingParameters | DevicePosition
"""Any frame that can be decoded. `AltBeacon` is included as a subclass of `IBeacon`."""
