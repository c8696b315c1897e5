"""The default tracker with hindsight: where a device was, given also all that came after.

The particles of a later tick descend from a few of an earlier one, and those few are the better estimate. Each tick
revises the ticks before it, as far back as enough distinct ancestors are left.
"""

from collections import deque
from itertools import islice
from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, I32
from aisleway.site.records import Site
from localizers.interface import Correction, Estimates, Observations
from localizers.kernel import entry_kernel
from localizers.particles.estimation.map_estimate import geometric_median
from localizers.particles.map_settings import MapSettings
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.cloud import centre_and_variance
from localizers.particles.state.trace import empty_trace
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import RadioModel
from localizers.vector_math import dot

_PARTICLES = 6000
_LAG_S = 60
_LEAST_ANCESTORS = 3.0
_REVISE_EVERY_S = 4
_FALSE_START_S = 10
"""What came before a cloud was placed anew, this soon after the first, takes the new place."""
_CHUNK_S = 64
_GAUSSIAN_VARIANCES = np.log(10)
"""The circle that holds nine tenths of a round Gaussian has a squared radius of this many times its variance. So the
ancestors' spread counts as the live cloud's does."""


class _Generation(NamedTuple):
    tick: int
    floor: int
    particles: F32
    lasting_variance: float
    parents: I32


class SmoothedTracks:
    """Every device's estimate at every tick: rows of floor, x, y and accuracy."""

    def __init__(self) -> None:
        self._chunks: dict[tuple[int, int], F32] = {}
        self.levels: dict[int, float] = {}
        """The level that each device had when it was last located."""

    def row(self, key: int, tick: int) -> F32:
        """To read or to write. Its floor is -1 until it is written."""
        chunk, offset = divmod(tick, _CHUNK_S)
        if (key, chunk) not in self._chunks:
            self._chunks[key, chunk] = np.full((_CHUNK_S, 4), -1, np.float32)
        row: F32 = self._chunks[key, chunk][offset]
        return row


def _for_hindsight(live: TrackerSettings) -> TrackerSettings:
    """Ancestors thin out quickly, so it takes more particles and resamples them less often. It need not be quick to
    follow a scan, so it leans less on BLE, whose errors last, and more on Wi-Fi. A whole path can be fitted
    to the plan, so it keeps more firmly to its steps and to the walls, and needs the magnetic field less."""
    return live._replace(
        particles=_PARTICLES,
        fewest_particles=_PARTICLES,
        resample_below=0.15,
        free_gain=0.6 * live.free_gain,
        step_jitter_m=0.75 * live.step_jitter_m,
        scan_weight=(1.0, 3.0),
        bias_drift=0.6 * live.bias_drift,
        step_collision_cost=1.6 * live.step_collision_cost,
        field_weight=0.64 * live.field_weight,
    )


class _Tracker(ParticleTracker):
    """The default tracker, which takes the map's errors to last longer and makes less allowance for its doubt."""

    def __init__(self, site: Site, model: RadioModel, settings: TrackerSettings) -> None:
        super().__init__(site, model, settings)
        patient = MapSettings(error_lasts_m=15.0, error_lasts_s=30.0, doubt_widening=0.17, doubt_shadowing=0.15)
        self._work = self._work._replace(map_settings=patient)


class _Keyed:
    def __init__(self) -> None:
        self._keys: dict[int, int] = {}

    def ease(self, share: float) -> None:
        """A recording can wait."""

    def save(self, slots: I32) -> dict[str, np.ndarray]:
        raise TypeError("hindsight needs a whole recording, so it has no checkpoints")

    def restore(self, slots: I32, saved: dict[str, np.ndarray]) -> None:
        raise TypeError("hindsight needs a whole recording, so it has no checkpoints")


class ParticleSmoother(_Keyed):
    """The first pass: it tracks as usual, and writes the memoir. Call `finish` at the end."""

    def __init__(
        self, site: Site, model: RadioModel, tracks: SmoothedTracks, settings: TrackerSettings | None = None
    ) -> None:
        super().__init__()
        self._settings = _for_hindsight(settings or TrackerSettings())
        self._tracker = _Tracker(site, model, self._settings)
        self._memoir = tracks
        self._spare = np.empty((2, self._settings.particles), np.float32)
        self._lines: dict[int, deque[_Generation]] = {}

    def start(self, slot: int, key: int) -> None:
        self._end(slot)
        self._keys[slot] = key
        self._tracker.start(slot, key)

    def correct(self, correction: Correction) -> None:
        self._tracker.correct(correction)

    def levels(self, slots: I32) -> F32:
        levels = self._tracker.levels(slots)
        self._memoir.levels.update(zip(map(self._keys.__getitem__, slots.tolist()), levels.tolist(), strict=True))
        return levels

    def step(self, observations: Observations) -> Estimates:
        tick, slots = observations.tick, observations.slots.tolist()
        trace = empty_trace(len(slots), self._settings.particles)
        estimates = self._tracker.traced_step(observations, trace)
        for slot in self._lines.keys() - set(slots):
            self._end(slot)
        for row, slot in enumerate(slots):
            if (floor := int(estimates.floor[row])) >= 0:
                self._memoir.row(self._keys[slot], tick)[:] = [column[row] for column in estimates]
                line = self._lines.setdefault(slot, deque(maxlen=_LAG_S))
                lasting = float(trace.lasting_variance[row])
                line.append(_Generation(tick, floor, trace.particles[row], lasting, trace.parents[row]))
                if tick % _REVISE_EVERY_S == 0:
                    self._revise(slot)
        return estimates

    def finish(self) -> None:
        for slot in list(self._lines):
            self._end(slot)

    def _end(self, slot: int) -> None:
        if slot in self._lines:
            self._revise(slot)
            del self._lines[slot]

    def _revise(self, slot: int) -> None:
        line = self._lines[slot]
        later = line[-1]
        weight, earlier_weight = later.particles[2].copy(), np.empty_like(later.particles[2])
        for back in range(2, len(line) + 1):
            earlier = line[-back]
            x, y, variance, ancestors = _ancestry(
                earlier.particles, earlier.parents, weight, earlier_weight, self._spare
            )
            if later.lasting_variance < 0 or earlier.floor != later.floor or ancestors < _LEAST_ANCESTORS:
                if later.lasting_variance < 0 and len(line) - back < _FALSE_START_S:
                    for false_start in islice(line, len(line) - back + 1):
                        self._memoir.row(self._keys[slot], false_start.tick)[:] = self._memoir.row(
                            self._keys[slot], later.tick
                        )
                for _ in range(len(line) - back + 1):
                    line.popleft()
                return
            row = self._memoir.row(self._keys[slot], earlier.tick)
            lasting = max(earlier.lasting_variance, later.lasting_variance)
            row[1:] = x, y, np.sqrt(_GAUSSIAN_VARIANCES * variance + self._settings.radius_per_spread**2 * lasting)
            later, weight, earlier_weight = earlier, earlier_weight, weight


class SmoothedPlayback(_Keyed):
    """The second pass: it answers from the memoir, so that zones and events follow from the revised positions."""

    def __init__(self, tracks: SmoothedTracks) -> None:
        super().__init__()
        self._memoir = tracks

    def start(self, slot: int, key: int) -> None:
        self._keys[slot] = key

    def correct(self, correction: Correction) -> None:
        """The first pass has had it."""

    def levels(self, slots: I32) -> F32:
        return np.array([self._memoir.levels.get(self._keys[slot], np.nan) for slot in slots.tolist()], np.float32)

    def step(self, observations: Observations) -> Estimates:
        rows = [self._memoir.row(self._keys[slot], observations.tick) for slot in observations.slots.tolist()]
        floor, x, y, accuracy = np.array(rows).T
        return Estimates(floor.astype(np.int32), x, y, accuracy)


@entry_kernel
def _ancestry(particles: F32, parents: I32, later: F32, weight: F32, spare: F32) -> tuple[float, float, float, float]:
    """Give each particle the `later` weights of its children. Returns their median, the variance about it and
    their effective count, which is 0 if most of the weight is on fresh particles. `spare` is two rows of scratch."""
    weight[:] = 0
    total, shares = 0.0, spare[0]
    for child, parent in enumerate(parents):
        if parent >= 0:
            weight[parent] += later[child]
            total += later[child]
    if total < 0.5:
        return 0.0, 0.0, 0.0, 0.0
    for i in range(len(weight)):
        shares[i] = weight[i] / total
    mean_x, mean_y, variance = centre_and_variance(particles, shares, spare[1])
    ancestors = 1 / dot(shares, shares)
    x, y = geometric_median(particles, weight, mean_x, mean_y, spare[0], spare[1])
    return x, y, variance + (x - mean_x) ** 2 + (y - mean_y) ** 2, ancestors
