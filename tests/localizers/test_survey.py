"""Tests the path loss and the anchors' tiles that are fitted to a survey, and the model file."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

from benchmarks.scenes import open_site
from localizers.radio_model import build_radio_model
from localizers.residual_map import lower_where_silent
from localizers.survey import AnchorReadings, fit_anchors, fit_path_loss
from localizers.survey_model import TILE_STEP_DB, Tile, load_model, save_model

SITE = open_site(40, 20, 20)


@pytest.fixture(scope="module")
def model():
    """Fit a survey of the site's left half, in which the first anchor is 8 dB weaker within 3 m of (5, 5)."""
    random = np.random.default_rng(0)
    places, source = random.uniform(0, 20, (6000, 2)), random.integers(0, 2, 6000, np.int32)
    distance = np.hypot(np.hypot(*(places - np.array([(10, 10), (30, 10)])[source]).T), 1.3)
    shadow = 8 * (source == 0) * (np.hypot(*(places - 5).T) < 3)
    rssi = -64 - 25 * np.log10(distance) - shadow + random.normal(0, 2, 6000)
    return fit_anchors(SITE, AnchorReadings(source, np.zeros(6000, np.int32), places, rssi, np.zeros(6000, bool)))


def at(tile, x, y):
    row, column = (int((value - start) / tile.cell_m) for value, start in ((y, tile.bottom), (x, tile.left)))
    return tile.cells[row, min(column, tile.cells.shape[1] - 1)] * TILE_STEP_DB


@pytest.mark.slow
def test_path_loss_is_recovered(model):
    assert (model.level_db, model.exponent) == (pytest.approx(-64, abs=1.5), pytest.approx(2.5, abs=0.15))


def test_a_survey_from_one_distance_keeps_the_default_exponent():
    assert fit_path_loss(np.ones(50), np.full(50, -79.0)) == pytest.approx((-59, 2))


def test_the_map_holds_a_shadow_and_knows_where_it_was_not_surveyed(model):
    tile = model.anchors[0].tiles[0]
    assert at(tile, 5, 5)[0] - at(tile, 15, 15)[0] == pytest.approx(-8, abs=1.5)
    assert at(tile, 35, 10)[1] > 1.5 * at(tile, 15, 15)[1]


def test_a_model_is_the_same_after_saving_and_loading(model, tmp_path):
    save_model(model, tmp_path / "m")
    before, after = (build_radio_model(SITE, one).sources for one in (model, load_model(tmp_path / "m")))
    np.testing.assert_equal(tuple(before), tuple(after))


def test_an_anchor_that_has_moved_since_the_survey_loses_its_map(model, caplog):
    site = replace(SITE, anchors=(replace(SITE.anchors[0], x=3), SITE.anchors[1]))
    assert build_radio_model(site, model).sources.surveyed.tolist() == [False, True]
    assert "gw-1-0-0 has moved" in caplog.text


def test_a_map_is_lowered_where_the_survey_went_and_heard_nothing():
    tile = Tile("1", 0.0, 0.0, 1.0, np.zeros((30, 30, 2), np.int8))
    along_a_corridor = np.column_stack((np.arange(30) + 0.5, np.full(30, 0.5)))
    cells = lower_where_silent(tile, along_a_corridor[:10], KDTree(along_a_corridor)).cells[..., 0] * TILE_STEP_DB
    assert (cells[0, 5], cells[0, 25]) == (0, -12)
    assert cells[25, 5] == 0, "nobody went there, so its silence says nothing"
