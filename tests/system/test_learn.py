"""Tests `aisleway learn` on real recordings, whose truth it is never given."""

import shutil

from click.testing import CliRunner

from aisleway.cli import main
from benchmarks.learning import thin_survey_and_crowd
from benchmarks.recorded import recorded_walks, score
from localizers.radio_model import build_radio_model
from streams.learning.learner import learn_model
from tests.commands import aisleway, scored_independently


def learn_from_survey(site, folder):
    """Learn from a site's survey with its truth left behind, and return what the command prints."""
    crowd = [shutil.copy(path, folder) for path in site.glob("survey/*.gz")]
    return aisleway("learn", site, *crowd, "--out", folder / "learned.model")


def test_the_flat_gets_better_from_a_robots_rounds(shared, tmp_path):
    flat = shared / "data/flat"
    assert "It learned from 7 walks" in learn_from_survey(flat, tmp_path)
    before = scored_independently(shared, flat, tmp_path)
    after = scored_independently(shared, flat, tmp_path, "--model", tmp_path / "learned.model")
    assert after["mean"] < 0.93 * before["mean"]
    assert 0.8 <= after["within_accuracy"] <= 0.98


def test_where_nothing_is_gained_the_model_that_is_written_changes_nothing(shared, tmp_path):
    canteen = shared / "data/wifi-canteen"
    assert "The model in force stays" in learn_from_survey(canteen, tmp_path)
    walk = min(canteen.glob("walks/*.gz"))
    assert aisleway("locate", canteen, walk, "--model", tmp_path / "learned.model") == aisleway("locate", canteen, walk)


def test_a_thin_survey_of_a_mall_floor_is_extended_to_what_it_missed(shared):
    scene = recorded_walks(shared / "data/mall", "B1")
    survey, crowd = thin_survey_and_crowd(scene.site, [shared / "data/mall/survey/B1.jsonl.gz"])
    learned = learn_model(scene.site, crowd, survey, rounds=2).model
    assert len(learned.maps.emitters) > 1.1 * len(survey.maps.emitters)
    before, after = (score(scene, model=build_radio_model(scene.site, one)).mean for one in (survey, learned))
    assert after < 0.9 * before


def test_recordings_of_another_site_are_an_error_and_write_nothing(shared, tmp_path):
    words = ["learn", shared / "data/office", min(shared.glob("data/flat/walks/*.gz")), "--out", tmp_path / "model"]
    result = CliRunner().invoke(main, list(map(str, words)))
    assert (result.exit_code, list(tmp_path.iterdir())) == (1, [])
    assert "hold no walk in the site office" in result.stderr
