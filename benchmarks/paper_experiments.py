"""Rebuilds each paper's experiment in the simulator.

What a paper states is used, and the simulator's defaults fill the gaps. The papers' drawings are not in their texts, so
every layout is the plainest that fits the words.
"""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from shapely import LineString, box

from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Anchor, Floor, Site
from benchmarks.scenes import START, Scene, simulate
from gateways.simulator.files import save_seconds
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.simulation import Simulation
from localizers.radio_model import RadioModel, build_radio_model
from localizers.survey import fit_survey
from localizers.survey_model import SurveyModel
from streams.offline.surveys import load_survey
from streams.offline.tune import with_settings

PHONES = SimulationSettings(phone_share=1, imu_hz=25)

Points = Sequence[tuple[float, float]]


class Entrant(NamedTuple):
    """One method in an experiment, with the mean error that the paper reports for it and the input to score it on."""

    label: str
    paper_m: float
    method: str
    scene: Scene
    model: RadioModel


def simulated_survey(site: Site, lines: Sequence[Points], settings: SimulationSettings, seed: int) -> RadioModel:
    """Return the model fitted to a simulated survey, in which identical phones walk each line both ways.

    `seed` selects the radio environment.
    """
    paths = [path for line in lines for path in (line, line[::-1])]
    walks = [Walk.from_waypoints(f"surveyor-{i}", path, START, 0.8) for i, path in enumerate(paths)]
    quiet = replace(settings, imu_hz=0, device_gain_db=0, phone_links=False, anchor_links=False)
    with tempfile.TemporaryDirectory() as folder:
        save_seconds(Simulation(site, walks, quiet, seed).run(START), recording := Path(folder, "survey.jsonl"))
        return build_radio_model(site, fit_survey(site, load_survey(site, [recording])))


def _site(features: Sequence[Feature], beacons: Points) -> Site:
    anchors = tuple(Anchor(f"b{i}", x, y, "1", 2.0) for i, (x, y) in enumerate(beacons, start=1))
    return Site("paper", (Floor("1", Plan(tuple(features))),), anchors)


def _known_radio(site: Site, settings: SimulationSettings) -> RadioModel:
    """Return a model with the true level and exponent, since the papers' authors measured theirs."""
    return build_radio_model(site, SurveyModel(site.id, settings.level_dbm, settings.exponent, []))


def _with(scene: Scene, method: str, **settings: float) -> Scene:
    return scene._replace(site=with_settings(scene.site, method, settings))


def dickinson(seed: int) -> list[Entrant]:
    """Build the experiment of Dickinson and others, in a wholesale store.

    25 beacons in 800 m², 5.4 or 8.1 m apart and 1.9 m from an aisle's middle; 85 m through three aisles, thrice. −77
    dBm at 1 m, exponent 1 and σ = 4 dB. A shelf takes 3 dB, which is what exponent 1.3 adds at 10 m.
    """
    middles, length = (0, 6, 12, 18, 24), 24.3
    features = [Feature("outline", box(-2, -1.9, 26, length + 1.9))]
    features += [Feature("aisle", LineString([(x, 0), (x, length)])) for x in middles]
    features += [Feature("aisle", LineString([(0, y), (24, y)])) for y in (0, length)]
    features += [Feature("obstacle", box(x + 2, 1.9, x + 4, length - 1.9)) for x in middles[:-1]]
    site = _site(features, [(x + 1.9, y) for x in middles for y in (2.1, 7.5, 12.9, 21.0, length + 1.8)])
    settings = SimulationSettings(
        phone_share=1,
        level_dbm=-77,
        exponent=1.0,
        fading_db=4,
        obstacle_db_per_m=1.5,
        shadowing_db=0,
        gateway_gain_db=0,
        device_gain_db=0,
    )
    route = [(6, 0), (6, length), (12, length), (12, 0), (18, 0), (18, length)]
    scene = simulate(site, [Walk.from_waypoints(f"run-{i}", route, START) for i in range(3)], None, settings, seed)
    paper_errors_m = {"graph-filter": 1.16, "beacon-pair": 1.76, "nearest": 2.01}
    return [Entrant(method, m, method, scene, _known_radio(site, settings)) for method, m in paper_errors_m.items()]


def hou(seed: int) -> list[Entrant]:
    """Build the experiment of Hou and Arslan: a laboratory, with two of the beacons in the next room.

    Readings swing by 6 dB, which is taken as two σ. The paper's errors are the means of its table I.
    """
    walls = [Feature("wall", LineString(line)) for line in ([(10, 0), (10, 3)], [(10, 4.5), (10, 8)])]
    beacons = [(0.5, 0.5), (0.5, 7.5), (5, 0.5), (5, 7.5), (9.5, 0.5), (9.5, 7.5), (13, 0.5), (13, 7.5)]
    site = _site([Feature("outline", box(0, 0, 16, 8)), *walls], beacons)
    settings = replace(PHONES, exponent=2, fading_db=3, device_gain_db=0)
    route = [(2, 2), (5, 2), (8, 2), (8, 6), (5, 6), (2, 6), (5, 4), (9, 3.75), (12, 3.75), (14, 6), (14, 2)]
    walks = [Walk.from_waypoints(f"run-{i}", route, START, pause_s=3) for i in range(3)]
    scene = _with(simulate(site, walks, None, settings, seed), "nearest", on_graph=0)
    paper_errors_m = {"mcl": 1.85, "trilateration": 2.13, "nearest": 2.40}
    return [Entrant(method, m, method, scene, _known_radio(site, settings)) for method, m in paper_errors_m.items()]


def fingerprints(seed: int) -> list[Entrant]:
    """Build the experiment of the paper on iBeacon fingerprints and dead reckoning.

    The room is 16.2 × 4.8 m, with four beacons 6 m apart that advertise every 100 ms. The survey covers a 0.6 m grid in
    four directions, and the walk pauses beside each beacon.
    """
    site = _site([Feature("outline", box(0, 0, 16.2, 4.8))], [(3.6, 0.1), (9.6, 0.1), (6.6, 4.7), (12.6, 4.7)])
    settings = replace(PHONES, advert_interval_s=0.1, device_gain_db=0)
    lines = [[(0.3, y), (15.9, y)] for y in np.arange(0.6, 4.5, 0.6).tolist()]
    lines += [[(x, 0.3), (x, 4.5)] for x in np.arange(0.6, 16, 0.6).tolist()]
    model = simulated_survey(site, lines, settings, seed)
    route = [(3.6, 1.2), (6.6, 3.6), (9.6, 1.2), (12.6, 3.6), (6.6, 3.6), (3.6, 1.2)]
    walks = [Walk.from_waypoints(f"run-{i}", route, START, pause_s=9) for i in range(3)]
    scene = simulate(site, walks, None, settings, seed)
    return [
        Entrant("kalman", 0.63, "kalman", scene, model),
        Entrant("kalman, no correction", 1.99, "kalman", _with(scene, "kalman", correction=0), model),
    ]


def qiu(seed: int) -> list[Entrant]:
    """Build the experiment of Qiu, Lin and Tseng.

    Two people meet in a U-shaped corridor with ten beacons at 2 Hz, of which the 2nd, 4th, 7th and 9th listen.
    """
    features = [Feature("outline", box(0, 0, 30, 16)), Feature("obstacle", box(2.5, 2.5, 27.5, 16))]
    left = [(0.2, 14), (0.2, 8), (0.2, 2), (6, 0.2), (12, 0.2)]
    site = _site(features, left + [(30 - x, y) for x, y in left[::-1]])
    settings = replace(PHONES, advert_interval_s=0.5, anchor_links=True, anchor_link_interval_s=10, phone_links=True)
    route = [(1.25, 15), (1.25, 1.25), (28.75, 1.25), (28.75, 15)]
    walks = [Walk.from_waypoints(name, path, START + 120) for name, path in (("x", route), ("y", route[::-1]))]
    scene = simulate(site, walks, 180, settings, seed)
    deaf = tuple(f"/b{i}" for i in (1, 3, 5, 6, 8, 10))
    messages = [message for message in scene.messages if not message.topic.endswith(deaf)]
    fixed, adaptive = (Scene(replace(site, calibration=way), messages, scene.truth) for way in ("off", "regression"))
    model, method = build_radio_model(site), "collaborative"
    return [
        Entrant("a line for each beacon", 1.35, method, adaptive, model),
        Entrant("one line", 1.55, method, _with(adaptive, method, own_lines=0), model),
        Entrant("a fixed model", 1.88, method, fixed, model),
    ]


EXPERIMENTS: dict[str, Callable[[int], list[Entrant]]] = {
    "Dickinson": dickinson,
    "Hou": hou,
    "Fingerprints": fingerprints,
    "Qiu": qiu,
}
"""Each paper's experiment, as a function from a seed to the methods in the paper's ranking, best first.

Sewell and others report no experiment.
"""
