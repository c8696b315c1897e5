"""The base class and the records that the papers' methods share.

Each device has its own state and is stepped alone, with random numbers that come from its key and the tick.
"""

import hashlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from msgspec import Meta, Struct, field

from aisleway.arrays import F32, F64, I32, I64
from aisleway.errors import InputError
from aisleway.files.packing import pack, unpack
from aisleway.site.records import Site
from localizers.interface import RADIUS_PER_SPREAD, Correction, Estimates, Observations, TickReadings
from localizers.radio_model import DEFAULT_LEVEL_DB, RadioModel
from localizers.reckoning.gait import HEADING, LENGTH, UNKNOWN

log = logging.getLogger(__name__)

Positive = Annotated[float, Meta(ge=0.01, le=100)]
Share = Annotated[float, Meta(gt=0, le=1)]
Count = Annotated[int, Meta(ge=1, le=20_000)]
Switch = Annotated[int, Meta(ge=0, le=1)]

STANDING_M = 0.1
"""The standard deviation of a device's drift in a tick with no step."""
WALKING_M_S = 1.0

_STATE_VERSION = 1
_MAX_READINGS = 4000
_WARN_AFTER_S = 10


class NotApplicableError(InputError):
    """Raised when the site, the model or the input lacks something that a method needs."""

    def __init__(self, method: str, lack: str) -> None:
        super().__init__(f"the method {method} needs {lack}")


class MethodSettings(Struct, frozen=True):
    """The base class of a method's settings. Each field can be set under `methods` in site.yaml."""


class ReadingWindow(Struct):
    """A table of one device's readings, oldest first. Sources are numbered as in the radio model."""

    t: F64 = field(default_factory=lambda: np.empty(0))
    source: I32 = field(default_factory=lambda: np.empty(0, np.int32))
    rssi: F64 = field(default_factory=lambda: np.empty(0))
    column: I32 = field(default_factory=lambda: np.empty(0, np.int32))
    """The column of `Sources.level_db` for each reading: 1 where the device received it, and 0 where it emitted it."""

    def take(self, rows: I64) -> "ReadingWindow":
        return ReadingWindow(self.t[rows], self.source[rows], self.rssi[rows], self.column[rows])

    def joined(self, later: "ReadingWindow") -> "ReadingWindow":
        """Return both windows' readings in order of time, keeping at most the newest `_MAX_READINGS`."""
        both = ReadingWindow(*(np.concatenate((getattr(self, n), getattr(later, n))) for n in self.__struct_fields__))
        return both.take(np.argsort(both.t, kind="stable")[-_MAX_READINGS:])

    def since(self, t: float) -> "ReadingWindow":
        return self.take(np.flatnonzero(self.t >= t))

    def means(self) -> tuple[I32, F64]:
        """Return the distinct sources in ascending order, and the mean RSSI of each."""
        sources, which = np.unique(self.source, return_inverse=True)
        return sources, np.bincount(which, self.rssi) / np.bincount(which)


class Fix(NamedTuple):
    """One device's estimated position, with the index of its floor and its uncertainty."""

    floor: int
    x: float
    y: float
    variance: float
    """The expected square of the error, in m²."""


class DeviceState(Struct):
    """The state that every method keeps for a device. A method subclasses it to add its own."""

    key: int
    tick: int = 0
    """The tick in which the device was last stepped."""
    first_tick: int = 0
    walks: bool = False
    """Whether the device has ever sent its motion."""
    window: ReadingWindow = field(default_factory=ReadingWindow)
    floor: int = -1
    floor_votes: dict[int, float] = {}
    fix: Fix | None = None


class DeviceTick(NamedTuple):
    """One device's input for one tick: the seconds since its last update, its readings, steps and partner."""

    t: int
    seconds: float
    heard: ReadingWindow
    steps: F64
    partner: F32
    random: np.random.Generator


class _Saved(Struct):
    """The saved states of some devices, with a hash of the setup under which they are valid."""

    setup: bytes
    keys: list[int]
    devices: bytes


S = TypeVar("S", bound=MethodSettings)
D = TypeVar("D", bound=DeviceState)


class Method(ABC, Generic[S, D]):
    """The base class that makes a paper's method a `Localizer`. A subclass implements `locate` for one device."""

    settings_kind: type[S]
    device_kind: type[D]
    grid: ClassVar[Mapping[str, tuple[float, ...]]]
    """The values that `tune` tries for each setting."""
    needs_steps: ClassVar[bool] = False
    needs_anchors: ClassVar[bool] = True
    uses_map: ClassVar[bool] = False
    """Whether the method also gets the readings of emitters that only a survey knows."""

    def __init__(self, name: str, site: Site, model: RadioModel, settings: S) -> None:
        self.name, self.site, self.model, self.settings = name, site, model, settings
        self.sources = model.sources
        self._devices: dict[int, D] = {}
        self._warned = False
        if self.needs_anchors and not site.anchors:
            raise NotApplicableError(name, f"anchors at known places, and the site {site.id} lists none")
        self.prepare()

    def prepare(self) -> None:
        """Build what all devices share, or raise NotApplicableError."""

    @abstractmethod
    def locate(self, device: D, now: DeviceTick) -> Fix | None:
        """Update one device and return its fix, or None if there is nothing new.

        With None the last fix holds, and its variance grows.
        """

    def start(self, slot: int, key: int) -> None:
        self._devices[slot] = self.device_kind(key % 2**64)

    def step(self, observations: Observations) -> Estimates:
        tick, walked = observations.tick, observations.walked
        fixes = np.full((4, len(observations.slots)), -1.0, np.float32)
        for row, slot in enumerate(observations.slots.tolist()):
            device = self._devices[slot]
            seconds = float(max(tick - device.tick, 1)) if device.tick else 1.0
            device.tick, device.first_tick = tick, device.first_tick or tick
            device.walks |= bool(walked.sensed[row])
            if self.needs_steps and not device.walks:
                self._warn_of_missing_steps(device)
                continue
            heard = self._window(observations.heard, row, tick, of_anchors=True)
            if self.uses_map:
                heard = heard.joined(self._window(observations.mapped, row, tick, of_anchors=False))
            steps = walked.steps[walked.starts[row] : walked.starts[row + 1]].astype(np.float64)
            random = np.random.default_rng((device.key, abs(tick)))
            if fix := self.locate(device, DeviceTick(tick, seconds, heard, steps, observations.partners[row], random)):
                device.fix = Fix(int(fix.floor), float(fix.x), float(fix.y), float(fix.variance))
            elif device.fix:
                device.fix = device.fix._replace(variance=device.fix.variance + seconds * WALKING_M_S**2)
            if device.fix:
                fixes[:, row] = (*device.fix[:3], RADIUS_PER_SPREAD * np.sqrt(device.fix.variance))
        return Estimates(fixes[0].astype(np.int32), fixes[1], fixes[2], fixes[3])

    def correct(self, correction: Correction) -> None:
        """Ignore a correction of the radio model. Only the method of Qiu, Lin and Tseng adapts its model."""

    def ease(self, share: float) -> None:
        """Ignore a request for fewer particles.

        A paper's method runs as published, so overload lowers only its rate.
        """

    def save(self, slots: I32) -> dict[str, np.ndarray]:
        devices = [self._devices[slot] for slot in slots.tolist()]
        saved = _Saved(self._setup_hash, [device.key for device in devices], pack(devices))
        return {"devices": np.frombuffer(pack(saved), np.uint8)}

    def restore(self, slots: I32, saved: dict[str, np.ndarray]) -> None:
        """Restore the devices' saved states, or start them afresh if the setup has changed.

        A state refers to anchors, edges and cells by number, so it is valid only under the same setup.
        """
        state = unpack(saved["devices"].tobytes(), _Saved)
        if state.setup == self._setup_hash:
            devices = unpack(state.devices, list[self.device_kind])  # type: ignore[name-defined]
        else:
            devices = [self.device_kind(key) for key in state.keys]
        self._devices.update(zip(slots.tolist(), devices, strict=True))

    def moves(self, now: DeviceTick, floor: int) -> tuple[F64, F64]:
        """Return this tick's steps as displacements on a floor's plan, and their lengths."""
        return displacements(now.steps, self.site.floors[floor].bearing), now.steps[:, LENGTH]

    @cached_property
    def _setup_hash(self) -> bytes:
        """A hash of all that a saved state depends on: the settings, the sources and the plans."""
        plans = [
            [(feature.kind, feature.geometry.wkb) for feature in floor.plan.features] for floor in self.site.floors
        ]
        places = (self.sources.floor, self.sources.x, self.sources.y, self.model.radio_map.first_cell)
        setup = (_STATE_VERSION, self.settings, list(self.model.source_index), places, plans)
        return hashlib.blake2b(pack(setup), digest_size=8).digest()

    def _window(self, heard: TickReadings, row: int, tick: int, of_anchors: bool) -> ReadingWindow:
        """Return one device's readings of this tick, with any advertised power of unsurveyed anchors taken out."""
        rows = slice(heard.starts[row], heard.starts[row + 1])
        source, rssi = heard.source[rows], heard.rssi[rows].astype(np.float64)
        if of_anchors:  # A survey has measured the emitter's power already.
            rssi -= (heard.tx[rows] - DEFAULT_LEVEL_DB) * ~self.sources.surveyed[source]
        else:
            source = source + np.int32(len(self.site.anchors))
        t = tick - heard.age_s[rows].astype(np.float64)
        return ReadingWindow(t, source, rssi, heard.device_received[rows].astype(np.int32)).take(
            np.lexsort((source, t))
        )

    def _warn_of_missing_steps(self, device: D) -> None:
        if not self._warned and device.tick - device.first_tick >= _WARN_AFTER_S:
            self._warned = True
            advice = "a device that sends no `imu` or `steps` messages gets no position"
            log.warning("%s: the method %s needs steps; %s", self.site.id, self.name, advice)


def displacements(steps: F64, bearing: float) -> F64:
    """Return each step's displacement on the plan, as a row of x and y. A step with no heading goes nowhere."""
    angle = np.radians(steps[:, HEADING] - bearing)
    reach = steps[:, LENGTH] * (steps[:, HEADING] != UNKNOWN)
    return np.column_stack((reach * np.sin(angle), reach * np.cos(angle)))


def vote_floor(device: DeviceState, floor: int) -> bool:
    """Cast one vote for a floor, and return whether the device's floor has changed.

    The papers know only one floor. Here a device is on the floor that has had most of the last few votes.
    """
    device.floor_votes = {one: 0.75 * votes for one, votes in device.floor_votes.items()}
    device.floor_votes[floor] = device.floor_votes.get(floor, 0.0) + 1
    before, device.floor = device.floor, max(device.floor_votes, key=device.floor_votes.__getitem__)
    return device.floor != before


def step_variances(moves: F64, lengths: F64, noise_m: float) -> F64:
    """Return each step's variance on each axis, in m². A step with no heading may have gone in any direction."""
    return np.asarray(noise_m**2 + lengths**2 * ~moves.any(axis=1))
