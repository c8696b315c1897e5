"""Measures what each term of the tracker is worth in real buildings, and how well its defaults suit a new one.

python -m benchmarks.ablation ../shared/data

Each case is run once through the pipeline, and the tracker's inputs are then replayed with other settings. That is
exact for these sites, which have one floor and so calibrate alike whatever the tracker does.
"""

import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from aisleway.arrays import F64
from aisleway.ids import id_hash
from aisleway.messages import Position
from benchmarks.buildings import Case, load_cases, pooled
from benchmarks.scenes import Scene, outputs_of
from localizers.interface import Correction, Estimates, Observations
from localizers.outlines import Outlines
from localizers.particles.settings import TrackerSettings
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import RadioModel
from localizers.scoring import PositionErrors, measure_errors

_DEFAULTS = TrackerSettings()
WITHOUT: dict[str, dict[str, float]] = {
    "Lasting errors": {"shadowing_lasts_s": 1e-3},
    "Slowing down when links do not drift": {"walking_drift_db2": 1e-3},
    "Stopping when readings repeat": {"frozen_start_rate": 0.2, "frozen_stop_rate": 0.005},
    "A slow start for a new device": {"settling_s": 1e-3},
    "The pull of a walking device toward the anchors": {"nearer_db": 0.0},
    "Evidence from anchors that hear nothing": {"detection_weight": 0.0},
    "The skew of fading": {"fading_skew_per_db": 0.0},
    "Heavy tails": {"degrees_of_freedom": 1e3},
    "Correlated readings within a second": {"repeat_correlation": 0.0},
    "The cost of obstacles": {"collision_cost": 0.0},
    "Damping a standing device's position": {"frozen_slack": 0.0},
    "Turns and changes of pace": {"turn_rate": 0.0},
    "The drift of velocities": {"speed_noise": 0.0},
    "The least speed": {"min_speed_m_s": 0.0},
    "Jitter": {"jitter_m": 0.0},
    "The drift of a device's level": {"level_drift_db": 0.0},
    "Shadowing that changes while standing": {"shadowing_lasts_s": 1e9},
    "The limit on decorrelation": {"max_decorrelation_per_s": 100.0},
    "Faster decorrelation about a survey's map": {"surveyed_decorrelation_per_db2": _DEFAULTS.decorrelation_per_db2},
    "Shadowing that a survey's map leaves": {"surveyed_lasting_share": 0.0},
    "The jackknife": {"jackknife_share": 0.0},
    "A wider radius while standing": {"frozen_lasting_share": 0.0},
}
"""The settings that switch off each term of the tracker, by the term's label in the table."""
VARIED = ("noise_db", "nearer_db", "decorrelation_per_db2", "walking_drift_db2", "fading_skew_per_db", "settling_s")
"""The settings that are tuned on all buildings but one, and then tested on that one."""
FACTORS = (0.6, 1.6)
"""The multiples of its default that are tried for each varied setting."""


class _Recorder(ParticleTracker):
    """A particle tracker that also records all its inputs, in order."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.given: list[tuple[int, int] | Correction | Observations] = []

    def start(self, slot: int, key: int) -> None:
        self.given.append((slot, key))
        super().start(slot, key)

    def correct(self, correction: Correction) -> None:
        self.given.append(correction)
        super().correct(correction)

    def step(self, observations: Observations) -> Estimates:
        self.given.append(observations)
        return super().step(observations)


def _replayer(scene: Scene, model: RadioModel) -> Callable[[TrackerSettings], PositionErrors]:
    """Run a scene once, and return a function that replays the tracker's inputs with other settings and scores it."""
    recorder, outlines = _Recorder(scene.site, model), Outlines(scene.site)
    outputs_of(scene.site, scene.messages, model, 0, lambda *_: recorder)
    names = {id_hash(f"0/{row.device}"): row.device for row in scene.truth}

    def replay(settings: TrackerSettings) -> PositionErrors:
        tracker, positions = ParticleTracker(scene.site, model, settings), []
        devices: dict[int, str] = {}
        for given in recorder.given:
            if isinstance(given, Correction):
                tracker.correct(given)
            elif isinstance(given, Observations):
                for slot, floor, *place in zip(given.slots, *outlines.confine(tracker.step(given)), strict=True):
                    if floor >= 0:
                        positions.append(Position(given.tick, devices[slot], scene.site.floors[floor].id, *place))
            else:
                tracker.start(*given)
                devices[given[0]] = names.get(given[1], "")
        return measure_errors(positions, scene.truth)

    return replay


def _scores(case: Case, variants: list[dict[str, float]]) -> F64:
    """Return a row for each variant of the settings: ln of the mean error, and the fraction within the radius."""
    replayers = [_replayer(*part) for part in case.parts]
    runs = (pooled(replay(_DEFAULTS._replace(**change)) for replay in replayers) for change in variants)
    return np.array([(np.log(errors.metres.mean()), (errors.metres <= errors.accuracy).mean()) for errors in runs])


def log_errors(case: Case, variants: list[dict[str, float]]) -> F64:
    """Return ln of the case's mean error with each variant of the settings."""
    return _scores(case, variants)[:, 0]


def main() -> None:
    """Print the table of ablations, and the table of leave-one-building-out tuning."""
    logging.disable(logging.WARNING)
    cases = list(load_cases(Path(sys.argv[1])).values())
    varied = [{name: getattr(_DEFAULTS, name) * factor} for name in VARIED for factor in FACTORS]
    scores = np.array([_scores(case, [{}, *varied, *WITHOUT.values()]) for case in cases])
    logs, within = scores[..., 0] - scores[:, :1, 0], scores[..., 1].min(axis=0)
    print("| Without | Mean error | In the worst case | Least share within `accuracy` |\n|---|---|---|---|")
    for column, term in ((0, "Nothing"), *enumerate(WITHOUT, 1 + len(varied))):
        mean, worst = np.expm1((logs[:, column].mean(), logs[:, column].max()))
        print(f"| {term} | {mean:+.0%} | {worst:+.0%} | {within[column]:.2f} |")
    print("\n| Left out | Settings that the other buildings would change | Its error with them |\n|---|---|---|")
    for building in dict.fromkeys(case.building for case in cases):
        left_out = np.array([case.building == building for case in cases])
        change = _chosen(varied, logs[~left_out, 1 : 1 + len(varied)].mean(axis=0))
        found = np.mean([np.diff(log_errors(case, [{}, change])) for case in cases if case.building == building])
        print(f"| {building} | {', '.join(f'{k} {v:.2g}' for k, v in change.items())} | {np.expm1(found):+.0%} |")


def _chosen(varied: list[dict[str, float]], mean_logs: F64) -> dict[str, float]:
    """Return each setting's best value, where that beats its default."""
    change: dict[str, float] = {}
    for index in np.argsort(-mean_logs).tolist():
        change |= varied[index] if mean_logs[index] < 0 else {}
    return change


if __name__ == "__main__":
    main()
