"""A simulated store in which some shelves move, with lying devices and full surveys, cached on disk by the minute."""

import hashlib
import heapq
import itertools
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import msgspec
import numpy as np

import gateways.simulator
from aisleway.arrays import F64
from aisleway.files.durable import atomic_write
from aisleway.messages import Message
from aisleway.site.truth import TruthRow
from benchmarks.scenes import START, Scene
from gateways.simulator.files import RECORDING_NAME, save_seconds
from gateways.simulator.liars import Liars
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.shelf_move import move_shelves
from gateways.simulator.shoppers import ShopperBehaviour, shopper_walks
from gateways.simulator.simulation import Simulation
from gateways.simulator.store import wholesale_store
from localizers.survey import fit_survey
from localizers.survey_model import SurveyModel, load_model, save_model
from streams.learning.sampling import SampleLimits, WalkSampler
from streams.learning.walks import Walk, WalkSample
from streams.offline.surveys import load_survey
from streams.stages.ingest.stage import IngestStage
from streams.stages.records import Readings

_SURVEYOR = ShopperBehaviour(speed_m_s=(0.6, 1.0), stops=(20, 30), median_stop_s=0.5, queue_step_s=(0.5, 1.0))
_SURVEYORS_PER_AISLE = 4
_SURVEY_S = 600
"""The length of a survey. With `_SURVEYORS_PER_AISLE`, it comes to about fifteen hours of walking in the full store."""


@dataclass(frozen=True)
class StoreScript:
    """What happens in a `ChangingStore`."""

    shoppers: int = 50
    aisles: int = 22
    depth_m: float = 60.0
    phone_share: float = 0.0
    anchor_links: bool = True
    move_minute: int = 60
    moved_share: float = 0.25
    liars: int = 10
    seed: int = 1


class Minute(NamedTuple):
    """The messages that arrive in one simulated minute, and the honest devices' truth."""

    messages: list[Message]
    truth: list[TruthRow]


class DevelopmentSet(NamedTuple):
    """A walk sample with its truth, and later minutes of the same store on which to score what is learned from it."""

    sample: WalkSample
    devices: list[str]
    """The device of each walk in the sample."""
    places: list[F64]
    """The true x and y in each second of each walk, or NaN for a liar's."""
    held_out: Scene
    """The site, and the honest messages and the truth of the minutes that follow the sample's."""


class ChangingStore:
    """Simulates a script's store once, and afterwards reads it from a folder under `cache`.

    The folder's name depends on the script and on the simulator's source, so a stale simulation is never read.
    """

    def __init__(self, cache: Path, script: StoreScript | None = None) -> None:
        self.script = script = script or StoreScript()
        self.site = wholesale_store(aisles=script.aisles, depth_m=script.depth_m)
        self.move = move_shelves(self.site, script.moved_share, START + 60 * script.move_minute, script.seed)
        self._settings = SimulationSettings(
            phone_share=script.phone_share, anchor_links=script.anchor_links, imu_hz=25 if script.phone_share else 0
        )
        sources = sorted(Path(gateways.simulator.__file__).parent.glob("*.py"))
        digest = hashlib.sha256(b"".join((repr(script).encode(), *map(Path.read_bytes, sources))))
        self.folder = cache / digest.hexdigest()[:12]
        self.folder.mkdir(parents=True, exist_ok=True)

    def minutes(self, count: int, with_liars: bool = False, first: int = 0) -> Iterator[Minute]:
        """Yield `count` minutes from the minute `first` on. The honest messages are the same with and without liars."""
        honest = self._cached("honest", first, first + count)
        if not with_liars:
            yield from honest
            return
        for (messages, truth), (lies, _) in zip(honest, self._cached("liars", first, first + count), strict=True):
            yield Minute(list(heapq.merge(messages, lies, key=attrgetter("arrival"))), truth)

    def survey(self, after_move: bool = False) -> SurveyModel:
        """Return the model that `calibrate` fits to a dense survey with exact truth, before or after the move.

        The surveyors' devices all have the usual gain, and the fit is given the site's unchanged plan.
        """
        path = self.folder / f"survey-{'after' if after_move else 'before'}.model"
        if not path.exists():
            move, seed = replace(self.move, t=START) if after_move else None, self.script.seed
            count = _SURVEYORS_PER_AISLE * self.script.aisles
            walks = shopper_walks(self.site, count, START, seed + 1, _SURVEYOR, move)
            settings = replace(self._settings, device_gain_db=0, anchor_links=False, imu_hz=0)
            with TemporaryDirectory() as folder:
                recording = Path(folder, RECORDING_NAME)
                save_seconds(Simulation(self.site, walks, settings, seed, move).run(START, _SURVEY_S), recording)
                save_model(fit_survey(self.site, load_survey(self.site, [recording])), path)
        return load_model(path)

    def development_set(
        self, minutes: int, held_out_minutes: int = 5, with_liars: bool = False, limits: SampleLimits | None = None
    ) -> DevelopmentSet:
        """Return the sample that `serve` would hold after the first `minutes`, with its truth. Nothing is tracked."""
        self._simulate_if_missing("honest", minutes + held_out_minutes)
        ingest, sampler = IngestStage(self.site, mapped=()), WalkSampler(self.site, (), limits or SampleLimits())
        readings: defaultdict[int, list[Readings]] = defaultdict(list)
        tracks: defaultdict[str, list[tuple[float, float, float]]] = defaultdict(list)
        for minute in self.minutes(minutes, with_liars):
            for batch in itertools.chain.from_iterable(map(ingest.accept, minute.messages)):
                sampler.accept(batch)
                readings[batch.tick].append(batch.readings)
            for row in minute.truth:
                tracks[row.device].append((row.t, row.x, row.y))
        sample = sampler.sample()
        devices = [_device_of(walk, Readings.join(readings[walk.start])) for walk in sample.walks]
        places = [_places_of(walk, tracks[device]) for walk, device in zip(sample.walks, devices, strict=True)]
        later = list(self.minutes(held_out_minutes, first=minutes))
        held_out = Scene(self.site, [m for one in later for m in one.messages], [r for one in later for r in one.truth])
        return DevelopmentSet(sample, devices, places, held_out)

    def _cached(self, senders: str, first: int, end: int) -> Iterator[Minute]:
        self._simulate_if_missing(senders, end)
        for number in range(first, end):
            yield msgspec.msgpack.decode(zlib.decompress(self._path(senders, number).read_bytes()), type=Minute)

    def _simulate_if_missing(self, senders: str, minutes: int) -> None:
        """Simulate the first `minutes` of the `honest` senders or of the `liars`, unless the cache has them."""
        if all(self._path(senders, number).exists() for number in range(minutes)):
            return
        site, script = self.site, self.script
        if senders == "honest":
            walks = shopper_walks(site, script.shoppers, START, script.seed, move=self.move)
            simulation = Simulation(site, walks, self._settings, script.seed, self.move)
        else:
            settings = replace(self._settings, anchor_links=False)
            liars = Liars(site, script.liars, settings, script.seed)
            simulation = Simulation(site, [], settings, script.seed, self.move, liars)
        seconds = simulation.run(START, 60 * minutes)
        for number in range(minutes):
            run = list(itertools.islice(seconds, 60))
            minute = Minute([m for second in run for m in second.messages], [r for second in run for r in second.truth])
            with atomic_write(self._path(senders, number)) as unfinished:
                unfinished.write_bytes(zlib.compress(msgspec.msgpack.encode(minute), 1))

    def _path(self, senders: str, minute: int) -> Path:
        return self.folder / f"{senders}-{minute:04}.msgpack.z"


def _device_of(walk: Walk, first_tick: Readings) -> str:
    """Return the device of a walk, which holds no id, by finding its first reading among all those of that tick."""
    own = walk.readings
    same = (first_tick.other == first_tick.names.index(walk.names[own.other[0]])) & (first_tick.rssi == own.rssi[0])
    same &= (walk.start - first_tick.t).astype(np.float32) == own.age_s[0]
    return first_tick.names[int(first_tick.subject[same][0])]


def _places_of(walk: Walk, track: list[tuple[float, float, float]]) -> F64:
    """Return the x and y in each of a walk's ticks, from rows of time, x and y. Without rows, they are NaN."""
    if not track:
        return np.full((walk.seconds, 2), np.nan)
    times, *columns = np.array(track).T
    return np.column_stack([np.interp(walk.start + np.arange(walk.seconds), times, column) for column in columns])
