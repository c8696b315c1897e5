"""What the track stage gives up at each level of degradation."""

import numpy as np
import pytest

from aisleway.messages import Event
from benchmarks import scenes
from benchmarks.scenes import START, positions_in
from localizers.radio_model import build_radio_model
from localizers.scoring import measure_errors
from streams.pipeline import Pipeline
from streams.stages import tally

SCENE = scenes.simulate(scenes.open_site(24, 24, 8), scenes.wandering(24, 24, 4), 90)


def run(level, restart=False):
    """Return the outputs and the tally of a run that is degraded from the 20th second to the 60th."""
    model = build_radio_model(SCENE.site)
    pipeline, outputs = Pipeline(SCENE.site, model), []
    for number, message in enumerate(SCENE.messages):
        if restart and number % 97 == 0:
            saved, pipeline = pipeline.save(), Pipeline(SCENE.site, model)
            pipeline.restore(saved)
        pipeline.degrade(level if 20 < message.arrival - START < 60 else 0)
        outputs += pipeline.accept(message)
    return outputs + pipeline.finish(), pipeline.tally


@pytest.mark.parametrize(("level", "every_s"), [(1, 1), (2, 1), (3, 2), (4, 4)])
def test_particles_go_first_and_then_the_rate_with_no_reading_lost(level, every_s):
    (usual, usual_tally), (degraded, counted) = run(0), run(level)
    positions = positions_in(degraded)
    assert positions != positions_in(usual)
    assert set(np.diff(sorted({p.t for p in positions if 22 < p.t - START < 58}))) == {every_s}
    assert set(np.diff(sorted({p.t for p in positions if p.t - START > 60}))) == {1}
    assert counted[tally.APPLIED_TO_TRACK] == usual_tally[tally.APPLIED_TO_TRACK]
    announced = [(o.kind, o.value) for o in degraded if isinstance(o, Event) and o.kind.startswith("overload")]
    assert announced == [("overload", level), ("overload_over", 0)]
    error_m, usual_m = (measure_errors(positions_in(o), SCENE.truth).metres.mean() for o in (degraded, usual))
    assert error_m < 1.25 * usual_m


def test_readings_that_wait_for_their_step_survive_a_restart():
    assert positions_in(run(4, restart=True)[0]) == positions_in(run(4)[0])
