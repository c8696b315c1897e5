"""Runs the tracker over sampled walks: to calibrate the site's radio from them, and to label them with places."""

from collections.abc import Sequence

import numpy as np

from aisleway.arrays import F64
from aisleway.site.records import Site
from localizers.interface import Correction, Localizer
from localizers.learning.labels import Labels
from localizers.particles.smoothing.smoother import PARTICLES, ParticleSmoother
from localizers.particles.smoothing.tracks import SmoothedTracks
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import RadioModel
from streams.learning.playback import FIRST_TICK, play
from streams.learning.walks import Walk
from streams.stages.records import Readings
from streams.stages.site.calibration import SelfCalibration
from streams.stages.site.link_window import PERIOD_S
from streams.stages.track.sampling import SAMPLED_DEVICES, Sampler

_AT_ONCE = 16
"""The number of walks that are smoothed side by side. Each keeps about 6 MB of particles."""
_LARGE_SAMPLE_S, _FEWER_PARTICLES = 15_000, 2000
"""The length of walks from which the smoother takes fewer particles, and how many. Its noise then averages out."""
_CALIBRATION_S = 900
"""The most ticks that calibration is run for. By then it has all the snapshots that it keeps."""
_LINK_PERIODS = 3
"""The number of periods of the link window for which the sampled links are repeated."""


def calibrate_on_walks(site: Site, model: RadioModel, walks: Sequence[Walk], links: Readings) -> Correction | None:
    """Run self-calibration as it runs live, on the links between anchors and on walks, and return its correction."""
    if not site.anchors:
        return None
    tracker, calibration, sampler = ParticleTracker(site, model), SelfCalibration(site, model), Sampler(model.sources)
    correction, tick = model.correction, FIRST_TICK
    for _ in range(_LINK_PERIODS if len(links) else 0):
        tick += PERIOD_S
        correction = calibration.step(tick, links, []).correction or correction
    if correction:
        tracker.correct(correction)
    end, order = tick + _CALIBRATION_S, np.random.default_rng(0).permutation(len(walks)).tolist()
    for first in range(0, len(walks), SAMPLED_DEVICES):
        keys = order[first : first + SAMPLED_DEVICES]
        for slot, key in enumerate(keys):
            sampler.start(slot, str(walks[key].visitor))
        for played in play(tracker, model, [walks[key] for key in keys], keys):
            tick += 1
            if found := calibration.step(tick, Readings.empty(), [], sampler.samples(*played)).correction:
                tracker.correct(correction := found)
        if tick >= end:
            break
    return correction


def label_walks(
    site: Site, model: RadioModel, correction: Correction | None, walks: Sequence[Walk], seed: int = 0
) -> tuple[list[Labels], F64]:
    """Return each walk's smoothed places under the corrected model, and its mean accuracy radius before smoothing."""
    tracks, seconds = SmoothedTracks(), sum(walk.seconds for walk in walks)
    particles = PARTICLES if seconds < _LARGE_SAMPLE_S else _FEWER_PARTICLES
    smoother = ParticleSmoother(site, model, tracks, particles=particles)
    if correction:
        smoother.correct(correction)
    keys = [seed * len(walks) + i for i in range(len(walks))]
    radius_m = _mean_radius_m(smoother, model, walks, keys)
    smoother.finish()
    labels = []
    for key, walk in zip(keys, walks, strict=True):
        rows = np.array([tracks.row(key, FIRST_TICK + second) for second in range(walk.seconds)], np.float64)
        labels.append(Labels(rows[:, 0].astype(np.int32), rows[:, 1:3], rows[:, 3]))
    return labels, radius_m


def track_walks(site: Site, model: RadioModel, correction: Correction | None, walks: Sequence[Walk]) -> F64:
    """Return each walk's mean accuracy radius when it is tracked as it would be live."""
    tracker = ParticleTracker(site, model)
    if correction:
        tracker.correct(correction)
    return _mean_radius_m(tracker, model, walks, range(len(walks)))


def _mean_radius_m(localizer: Localizer, model: RadioModel, walks: Sequence[Walk], keys: Sequence[int]) -> F64:
    """Play the walks, those of like length together, and return each one's mean accuracy radius or NaN."""
    order = np.argsort([walk.seconds for walk in walks], kind="stable")
    radius_m, located = np.zeros((2, len(walks)))
    for first in range(0, len(walks), _AT_ONCE):
        chosen = order[first : first + _AT_ONCE]
        for observations, estimates in play(localizer, model, [walks[i] for i in chosen], [keys[i] for i in chosen]):
            found = estimates.floor >= 0
            radius_m[chosen[observations.slots[found]]] += estimates.accuracy[found]
            located[chosen[observations.slots[found]]] += 1
    return np.asarray(radius_m / np.where(located > 0, located, np.nan))
