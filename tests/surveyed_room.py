"""A simulated room, its devices' walks and its survey, for tests that change the model during a run."""

import math
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from aisleway.files.recordings import open_recording, recording_line
from aisleway.site.truth import save_truth, truth_path
from benchmarks.scenes import open_site, positions_in, simulate, wandering
from gateways.simulator.settings import SimulationSettings
from localizers.radio_model import build_radio_model
from localizers.survey import fit_survey
from streams.offline.surveys import load_survey
from streams.pipeline import Pipeline

SITE = open_site(24, 18, 6)
TAGS = SimulationSettings(anchor_links=True, exponent=2.4, sensitivity_dbm=-100)
LOUD_PHONES = SimulationSettings(phone_share=1, level_dbm=-42, exponent=2.8, sensitivity_dbm=-100)
"""A radio that is far from the default model's, so a device's level under one model is far off under the other."""


@cache
def scene(settings=TAGS, devices=12, seconds=60):
    return simulate(SITE, wandering(24, 18, devices), seconds, settings)


@cache
def survey(settings=TAGS, site=SITE):
    """Return the model from a survey by other devices than those of `scene`. `site` may list fewer anchors."""
    surveyed = simulate(SITE, wandering(24, 18, 44)[24:], 50, settings)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "survey.jsonl")
        with open_recording(path) as recording:
            recording.writelines(map(recording_line, surveyed.messages))
        save_truth(surveyed.truth, truth_path(path))
        return fit_survey(site, load_survey(site, [path]))


def positions_with(messages, first=None, switches=(), site=SITE, shards=1):
    """Return a pipeline's positions under the `first` survey, and then under each of `switches` from its tick on."""
    pipeline, outputs, switches = Pipeline(site, build_radio_model(site, first), shards=shards), [], dict(switches)
    for message in messages:
        outputs += pipeline.accept(message)
        if pipeline.tick in switches:
            pipeline.adopt(pipeline.prepare(build_radio_model(site, switches.pop(pipeline.tick))))
    assert not switches
    return positions_in(outputs + pipeline.finish())


def mean_error_m(positions, truth, first, last):
    """Return the mean error of the positions from the time `first` up to `last`."""
    places = {(round(row.t, 3), row.device): (row.x, row.y) for row in truth}
    return np.mean([math.dist((p.x, p.y), places[p.t, p.device]) for p in positions if first <= p.t < last])
