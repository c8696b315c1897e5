"""Measures how much later positions come while `serve` samples, learns and takes up models."""

import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aisleway.site.records import Site
from benchmarks.speed import eager_serve
from benchmarks.speed.loads import Load, make_load, shift_load
from benchmarks.speed.measuring import Result
from benchmarks.speed.programs import LoadPlayer
from benchmarks.speed.serving import LATENCY_S, SETTLING_S, rigged
from benchmarks.speed.stages import scratch
from streams.learning.basis import layout_digest
from streams.learning.folder import LearningFolder
from streams.learning.sample_file import encode_sample
from streams.learning.sampling import SampleLimits, WalkSampler
from streams.learning.shelf import ModelShelf
from streams.stages.ingest.stage import HOLD_BACK_S, IngestStage

_SAMPLED_DEVICES = 60


class _Trial(NamedTuple):
    """What one run of `serve` gave."""

    p99_s: float
    """The 99th percentile of the time from a position's `t` until the subscriber has it."""
    runs: int
    models: int


def learning_delay_ratio(
    devices: int = 2000, seconds: int = 240, sampled_s: int = 600, learner: str = "streams.learning.learner:learn_model"
) -> Result:
    """Serve one load twice, with `learning: off` and with a learner that runs all the time, and compare the delays.

    The learner starts from `sampled_s` of earlier walks, so that its first run is a real one.
    """
    load = make_load(devices, SETTLING_S + seconds + 2)
    without = _trial(load, replace(load.site, learning=False), seconds, 0, learner)
    learning = _trial(load, load.site, seconds, sampled_s, learner)
    details = {
        "devices": devices,
        "learning_s": learning.p99_s,
        "without_s": without.p99_s,
        "beyond_hold_back": (learning.p99_s - HOLD_BACK_S) / (without.p99_s - HOLD_BACK_S),
        "runs": learning.runs,
        "models": learning.models,
    }
    return Result(learning.p99_s / without.p99_s, details)


def _trial(load: Load, site: Site, seconds: int, sampled_s: int, learner: str) -> _Trial:
    with scratch() as data:
        folder = LearningFolder.of_site(data, site.id)
        if sampled_s:
            _store_sample(site, folder, sampled_s)
        program = (sys.executable, "-P", str(Path(eager_serve.__file__)), "--learner", learner)
        with rigged(site, program=program, data=data) as rig:
            with LoadPlayer(load, rig.broker_url) as playing:
                playing.wait_until(load.seconds + LATENCY_S)
            first = playing.start + SETTLING_S
            delays_s = [at - position.t for at, position in rig.positions() if first <= position.t < first + seconds]
            log = rig.tracker_log.read_text()
        runs = log.count(": learning from ")
        if f"warning: {site.id}: the learner" in log:
            raise RuntimeError(f"the learner failed:\n{log}")
        if site.learning and not runs:
            raise RuntimeError(f"the learner never ran:\n{log}")
        models = max((model.number for model in ModelShelf(folder).read().models), default=0)
        return _Trial(float(np.quantile(delays_s, 0.99, method="higher")), runs, models)


def _store_sample(site: Site, folder: LearningFolder, seconds: int) -> None:
    """Store the sample that `serve` would have after this long with a store full of shoppers."""
    ingest, sampler = IngestStage(site, mapped=()), WalkSampler(site, (), SampleLimits())
    for message in shift_load(make_load(_SAMPLED_DEVICES, seconds), int(time.time()) - seconds - 60):
        for batch in ingest.accept(message):
            sampler.accept(batch)
    with folder.locked():
        folder.write(folder.sample_path, encode_sample(layout_digest(site), sampler.walks(), sampler.links()))
