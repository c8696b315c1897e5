"""A fixed-lag particle smoother, which revises past positions by the ancestry of later particles.

The particles of a later tick descend from a few of an earlier one, and those few are the better estimate. Every few
ticks the earlier ones are revised, as far back as enough distinct ancestors are left.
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
from localizers.particles.smoothing.offline_pass import OfflinePass
from localizers.particles.smoothing.tracks import SmoothedTracks
from localizers.particles.state.cloud import centre_and_variance
from localizers.particles.state.trace import empty_trace
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import RadioModel
from localizers.vector_math import dot

PARTICLES = 6000
"""The smoother's usual number of particles for each device."""
_LAG_S = 60
"""The smoother's lag: the most ticks of a device that are kept for revision."""
_LEAST_ANCESTORS = 3.0
"""The effective number of ancestors below which a tick is not revised any further."""
_REVISE_EVERY_S = 4
_FALSE_START_S = 10
"""The longest history that counts as a false start. If the whole cloud is replaced within it, its ticks take the new
position."""
_MAP_SETTINGS = MapSettings(
    error_lasts_m=15.0, error_lasts_s=30.0, uncertainty_widening=0.17, uncertainty_shadowing=0.15
)
"""The map settings for smoothing, in which the map's errors last longer and its uncertainty counts for less."""
_GAUSSIAN_VARIANCES = np.log(10)
"""The squared radius that holds nine tenths of a round Gaussian, as a multiple of its variance. With it, the ancestors'
spread counts in the accuracy radius as a live cloud's does."""


class _Generation(NamedTuple):
    """One device's cloud at one tick, with its ancestry. The last three fields are its rows of `Trace`."""

    tick: int
    floor: int
    particles: F32
    lasting_variance: float
    parents: I32


def _smoothing_settings(live: TrackerSettings, particles: int) -> TrackerSettings:
    """Return the live settings, adapted for smoothing.

    Ancestors thin out quickly, so the smoother takes more particles and resamples them less often. It need not follow a
    scan quickly, so it leans less on BLE, whose errors last, and more on Wi-Fi. A whole path can be fitted to the plan,
    so it keeps more firmly to its steps and to the walls, and needs the magnetic field less.
    """
    return live._replace(
        particles=particles,
        fewest_particles=particles,
        resample_below=0.15,
        free_gain=0.6 * live.free_gain,
        step_jitter_m=0.75 * live.step_jitter_m,
        scan_weight=(1.0, 3.0),
        bias_drift=0.6 * live.bias_drift,
        step_collision_cost=1.6 * live.step_collision_cost,
        field_weight=0.64 * live.field_weight,
    )


class ParticleSmoother(OfflinePass):
    """The first smoothing pass: a `Localizer` that filters as usual, and writes revised estimates to `tracks`.

    Call `finish` at the end of the recording.
    """

    def __init__(
        self,
        site: Site,
        model: RadioModel,
        tracks: SmoothedTracks,
        settings: TrackerSettings | None = None,
        particles: int = PARTICLES,
    ) -> None:
        super().__init__()
        self._settings = _smoothing_settings(settings or TrackerSettings(), particles)
        self._tracker = ParticleTracker(site, model, self._settings, _MAP_SETTINGS)
        self._tracks = tracks
        self._spare = np.empty((2, self._settings.particles), np.float32)
        self._histories: dict[int, deque[_Generation]] = {}

    def start(self, slot: int, key: int) -> None:
        self._end(slot)
        self._keys[slot] = key
        self._tracker.start(slot, key)

    def correct(self, correction: Correction) -> None:
        self._tracker.correct(correction)

    def levels(self, slots: I32) -> F32:
        """Return the devices' levels in dB, and record them for the second pass."""
        levels = self._tracker.levels(slots)
        self._tracks.levels.update(zip(map(self._keys.__getitem__, slots.tolist()), levels.tolist(), strict=True))
        return levels

    def step(self, observations: Observations) -> Estimates:
        """Run one tick of the filter and return its unsmoothed estimates. Revise earlier ticks if that is due."""
        tick, slots = observations.tick, observations.slots.tolist()
        trace = empty_trace(len(slots), self._settings.particles)
        estimates = self._tracker.traced_step(observations, trace)
        for slot in self._histories.keys() - set(slots):
            self._end(slot)
        for row, slot in enumerate(slots):
            if (floor := int(estimates.floor[row])) >= 0:
                self._tracks.row(self._keys[slot], tick)[:] = [column[row] for column in estimates]
                history = self._histories.setdefault(slot, deque(maxlen=_LAG_S))
                lasting = float(trace.lasting_variance[row])
                history.append(_Generation(tick, floor, trace.particles[row], lasting, trace.parents[row]))
                if tick % _REVISE_EVERY_S == 0:
                    self._revise(slot)
        return estimates

    def finish(self) -> None:
        """Revise the last ticks of every device that is still tracked."""
        for slot in list(self._histories):
            self._end(slot)

    def _end(self, slot: int) -> None:
        """Revise a slot's history for the last time, and drop it."""
        if slot in self._histories:
            self._revise(slot)
            del self._histories[slot]

    def _revise(self, slot: int) -> None:
        """Carry the newest weights back through a slot's history, and rewrite the estimate of each earlier tick.

        The history is cut off at a replaced cloud, at a change of floor, or where too few ancestors are left.
        """
        history = self._histories[slot]
        later = history[-1]
        weight, earlier_weight = later.particles[2].copy(), np.empty_like(later.particles[2])
        for back in range(2, len(history) + 1):
            earlier = history[-back]
            x, y, variance, ancestors = _weigh_ancestors(
                earlier.particles, earlier.parents, weight, earlier_weight, self._spare
            )
            if later.lasting_variance < 0 or earlier.floor != later.floor or ancestors < _LEAST_ANCESTORS:
                if later.lasting_variance < 0 and len(history) - back < _FALSE_START_S:
                    for false_start in islice(history, len(history) - back + 1):
                        self._tracks.row(self._keys[slot], false_start.tick)[:] = self._tracks.row(
                            self._keys[slot], later.tick
                        )
                for _ in range(len(history) - back + 1):
                    history.popleft()
                return
            row = self._tracks.row(self._keys[slot], earlier.tick)
            lasting = max(earlier.lasting_variance, later.lasting_variance)
            row[1:] = x, y, np.sqrt(_GAUSSIAN_VARIANCES * variance + self._settings.radius_per_spread**2 * lasting)
            later, weight, earlier_weight = earlier, earlier_weight, weight


@entry_kernel
def _weigh_ancestors(
    particles: F32, parents: I32, later: F32, weight: F32, spare: F32
) -> tuple[float, float, float, float]:
    """Fill `weight` with the sum of the `later` weights of each particle's children.

    Return x and y of the particles' geometric median, their variance about it, and their effective number, which is 0
    if most of the later weight is on fresh particles. `spare` is two rows of scratch space.
    """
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
