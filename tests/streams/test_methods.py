"""Tests that every localization method works behind the same stages and commands."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from click.testing import CliRunner

from aisleway.cli import main
from aisleway.errors import InputError
from aisleway.site.folder import load_site, save_site
from aisleway.site.plan import Plan
from aisleway.site.records import Floor
from benchmarks.paper_experiments import PHONES, simulated_survey
from benchmarks.scenes import START, open_site, positions_in, simulate, wandering
from gateways.simulator.files import save_seconds
from gateways.simulator.paths import Walk
from gateways.simulator.simulation import Simulation
from localizers.methods import METHODS, make_localizer, search_grid, settings_of, tracker_settings
from localizers.radio_model import build_radio_model
from localizers.scoring import measure_errors
from localizers.survey import fit_survey
from localizers.survey_model import load_model
from streams.offline.surveys import load_survey
from streams.offline.tune import candidates, held_out_error, with_settings
from streams.pipeline import Pipeline
from tests.commands import aisleway

SITE = open_site(24, 8, 4)
WITH_STEPS = ("mcl", "kalman", "collaborative", "blunavi")


@pytest.fixture(scope="module")
def scene():
    return simulate(SITE, wandering(24, 8, 3), 30, PHONES)


@pytest.fixture(scope="module")
def model():
    return simulated_survey(SITE, [[(0.5, y), (23.5, y)] for y in (1, 3, 5, 7)], PHONES, seed=1)


@pytest.fixture
def folder(tmp_path):
    """A folder with a site and a recording of three tags."""
    save_site(SITE, tmp_path)
    save_seconds(Simulation(SITE, wandering(24, 8, 3)).run(START, 20), tmp_path / "tags.jsonl")
    return tmp_path


def run(pipeline, messages):
    return positions_in(output for message in messages for output in pipeline.accept(message))


def invoke(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_method_tracks_resumes_exactly_and_follows_each_device_alone(method, scene, model):
    first, second, half = Pipeline(SITE, model, method), Pipeline(SITE, model, method), len(scene.messages) // 2
    early = run(first, scene.messages[:half])
    second.restore(first.save())
    late = run(first, scene.messages[half:])
    assert run(second, scene.messages[half:]) == late
    own = [message for message in scene.messages if message.topic.endswith("/tag-2")]
    uncalibrated = replace(SITE, calibration="off")  # Otherwise devices affect each other through what the site learns.
    alone = run(Pipeline(uncalibrated, model, method, shards=2), own)
    together = run(Pipeline(uncalibrated, model, method), scene.messages) if method == "default" else early + late
    assert len(alone) > 20
    assert alone == [position for position in together if position.device == "tag-2"][: len(alone)]
    score = measure_errors(early + late, scene.truth).score()
    assert score.mean < 4.5  # The middle of the floor is 6.5 m from a place in it, on average.
    assert score.covered > 0.95
    assert score.within_accuracy > 0.6
    assert np.median([position.accuracy for position in late]) < 5 * score.mean


@pytest.mark.parametrize("method", ["graph-filter", "markov-grid", "trilateration"])
def test_a_checkpoint_from_another_floor_plan_still_gives_positions(method, scene):
    before, smaller = Pipeline(SITE, build_radio_model(SITE), method), open_site(12, 8, 4)
    run(before, scene.messages[:100])
    after = Pipeline(smaller, build_radio_model(smaller), method)
    after.restore(before.save())
    assert len(run(after, scene.messages[100:160])) > 10


@pytest.mark.parametrize("method", ["nearest", "graph-filter", "markov-grid", "mcl", "collaborative", "blunavi"])
def test_a_method_follows_a_device_to_another_floor(method):
    site = open_site(12, 8, 4, floors=("1", "2"))
    walk = Walk.from_rows("a", [(START, 3, 3, "1"), (START + 8, 6, 3, "2"), (START + 18, 9, 3, "2")])
    positions = run(Pipeline(site, build_radio_model(site), method), simulate(site, [walk], 18, PHONES).messages)
    assert (positions[0].floor, positions[-1].floor) == ("1", "2")


@pytest.mark.parametrize(
    ("methods", "site", "lack"),
    [
        (("fingerprint", "kalman"), SITE, "a survey's fingerprints"),
        (("beacon-pair", "graph-filter"), replace(SITE, floors=(Floor("1", Plan()),)), "aisles"),
        (set(METHODS) - {"default", "fingerprint", "kalman"}, replace(SITE, anchors=()), "anchors"),
    ],
)
def test_a_method_says_what_the_site_lacks_before_it_starts(methods, site, lack):
    for method in methods:
        with pytest.raises(InputError, match=f"the method {method} needs {lack}"):
            Pipeline(site, build_radio_model(site), method)


@pytest.mark.parametrize(("method", "within_m"), [("fingerprint", 4.5), ("kalman", 4.5), ("blunavi", 5.5)])
def test_a_survey_of_wifi_serves_a_site_with_no_anchors(method, within_m, scene, tmp_path):
    """BluNavi's vote is meant to find only the room."""

    def as_wifi(messages):
        return [m._replace(payload=m.payload.replace(b'"readings"', b'"radio":"wifi","readings"')) for m in messages]

    bare, walks = replace(SITE, anchors=()), wandering(24, 8, 8)[3:]
    seconds = Simulation(SITE, walks, replace(PHONES, imu_hz=0), 1).run(START, 60)
    save_seconds((s._replace(messages=as_wifi(s.messages)) for s in seconds), survey := tmp_path / "survey.jsonl")
    model = build_radio_model(bare, fit_survey(bare, load_survey(bare, [survey])))
    positions = run(Pipeline(bare, model, method), as_wifi(scene.messages))
    assert measure_errors(positions, scene.truth).score().mean < within_m


def test_live_a_method_says_once_that_devices_send_no_steps(scene, model, caplog):
    assert not run(Pipeline(SITE, model, "mcl"), [m for m in scene.messages if "/imu/" not in m.topic])
    assert caplog.text.count("the method mcl needs steps") == 1


def test_all_compares_what_applies_and_names_the_rest(folder):
    recording, model = folder / "tags.jsonl", folder / "tags.model"
    aisleway("calibrate", folder, recording, "--out", model)
    assert load_model(model).fingerprints.sources == [anchor.id for anchor in SITE.anchors]
    result = invoke("evaluate", folder, recording, "--model", model, "--method", "all", "--json")
    scored = [json.loads(line)["method"] for line in result.stdout.splitlines()]
    assert scored == [method for method in METHODS if method not in WITH_STEPS]
    assert all(f"skipped: the method {method} needs steps" in result.stderr for method in WITH_STEPS)
    named = invoke("evaluate", folder, recording, "--method", "nearest", "--method", "mcl")
    assert (named.exit_code, named.stdout) == (1, "")
    assert "the method mcl needs steps" in named.stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{nearst: {alpha: 1}}", "unknown method 'nearst'"),
        ("{mcl: {partcles: 5}}", "mcl has no setting 'partcles'"),
        ("{nearest: {alpha: 2}}", "alpha of nearest cannot be used: expected float <= 1"),
        ("{mcl: {particles: 2.5}}", "particles of mcl cannot be used: expected int"),
        ("{nearest: {alpha: high}}", r"site.yaml:\d+: alpha is 'high', which is not a number"),
        ("[nearest]", r"site.yaml:\d+: methods must be `key: value` lines$"),
    ],
)
def test_a_wrong_setting_is_named_whichever_method_runs(tmp_path, text, cause):
    (tmp_path / "site.yaml").write_text(f"id: s\nfloors: [{{id: 1}}]\nmethods: {text}\n")
    with pytest.raises(InputError, match=cause):
        make_localizer("default", site := load_site(tmp_path), build_radio_model(site))


def test_settings_survive_saving_a_site_and_reach_the_default_tracker(tmp_path):
    save_site(with_settings(SITE, "default", {"noise_db": 7.5}), tmp_path)
    assert tracker_settings(load_site(tmp_path)).noise_db == 7.5


@pytest.mark.parametrize("method", METHODS)
def test_every_candidate_of_the_search_is_a_setting_that_a_site_can_hold(method):
    choices = candidates(method, SITE, 1000, 0)
    assert len(choices) >= np.prod([len(values) for values in search_grid(method).values()])
    assert len({settings_of(method, with_settings(SITE, method, choice)) for choice in choices}) == len(choices)


def test_a_held_out_walk_has_no_say_in_its_settings():
    # The first wins on all three walks, but only through the first. Held out: 5 (second), then 4 and 4 (first).
    assert held_out_error(np.array([[0.0, 4, 4], [5, 3, 3]]), np.ones((2, 3))) == pytest.approx(13 / 3)


def test_tune_prints_settings_that_the_site_file_takes_and_that_do_better(folder):
    def mean_error():
        return json.loads(aisleway("evaluate", *arguments, "--json"))["mean"]

    arguments = (folder, folder / "tags.jsonl", "--method", "trilateration")
    save_site(with_settings(SITE, "trilateration", {"window_s": 20}), folder)
    before, printed = mean_error(), aisleway("tune", *arguments, "--trials", 4)
    assert f"{before:.2f} m with the present settings" in printed
    document = yaml.safe_load((folder / "site.yaml").read_text()) | yaml.safe_load(printed)
    (folder / "site.yaml").write_text(yaml.safe_dump(document))
    assert (after := mean_error()) < before
    assert f"{after:.2f} m with the best" in printed


def test_tune_refuses_a_single_walk(folder):
    save_seconds(Simulation(SITE, wandering(24, 8, 1)).run(START, 10), folder / "one.jsonl")
    assert "at least two walks" in invoke("tune", folder, folder / "one.jsonl", "--method", "nearest").stderr


def test_locate_and_check_refuse_before_they_start(folder):
    assert "the method mcl needs steps" in invoke("locate", folder, folder / "tags.jsonl", "--method", "mcl").stderr
    save_site(with_settings(SITE, "mcl", {"particles": 0}), folder)
    assert "particles of mcl cannot be used" in invoke("check", folder).stderr


@pytest.mark.slow
def test_smoothing_takes_the_sites_settings(folder):
    before = aisleway("locate", folder, folder / "tags.jsonl", "--smooth")
    save_site(with_settings(SITE, "default", {"noise_db": 12}), folder)
    assert aisleway("locate", folder, folder / "tags.jsonl", "--smooth") != before
