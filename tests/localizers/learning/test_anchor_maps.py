"""Tests the anchors' learned maps on made-up walks whose labels are exact."""

import numpy as np
import pytest

from benchmarks.scenes import open_site
from localizers.free_space import build_free_space
from localizers.interface import Correction
from localizers.learning.anchor_maps import learn_anchor_maps
from localizers.learning.labels import Labels, WalkData, WalkLinks
from localizers.learning.stays import tabulate_stays
from localizers.radio_model import build_radio_model, mapped_db
from localizers.survey_model import SurveyModel

SITE = open_site(24, 18, 6)
MODEL = build_radio_model(SITE)
ANCHORS = len(SITE.anchors)


def walk(visitor, places, extra_db=lambda x, y: 0, sensitivity_db=-200, repeats=1):
    """Return a walk whose readings follow the default model, with noise and with `extra_db` for the first anchor."""
    sources, random, (x, y) = MODEL.sources, np.random.default_rng(visitor), places.T
    distance2 = (x[:, None] - sources.x) ** 2 + (y[:, None] - sources.y) ** 2 + sources.height_m**2
    rssi = -59 - 10 * np.log10(distance2) + random.normal(0, 4) + random.normal(0, 6, (repeats, *distance2.shape))
    rssi[..., 0] += extra_db(x, y)
    _, second, source = heard = np.nonzero(rssi > sensitivity_db)
    links = WalkLinks(second.astype(np.float32), source.astype(np.int32), rssi[heard].astype(np.float32), False)
    labels = Labels(np.zeros(len(places), np.int32), places, np.full(len(places), 2.0))
    return WalkData(visitor, links, None, None, None), labels


def crowd(count=40, **options):
    return [walk(i, np.random.default_rng(100 + i).uniform(0, (24, 18), (200, 2)), **options) for i in range(count)]


def learned_db(walks, x, y, sensitivity_db=0.0):
    """Return what the learned map adds to the first anchor's path loss at one place."""
    zeros = np.zeros(ANCHORS, np.float32)
    correction = Correction([a.id for a in SITE.anchors], zeros, zeros, zeros, zeros == 0, 0.0, None, sensitivity_db)
    stays = tabulate_stays(MODEL.sources, *zip(*walks, strict=True))
    maps = learn_anchor_maps(SITE, MODEL, build_free_space(SITE, MODEL), correction, stays)
    sources = build_radio_model(SITE, SurveyModel(SITE.id, -59.0, 2.0, maps)).sources
    return float(mapped_db(sources, sources.tile[:1, 0], np.float32([x]), np.float32([y]))[0])


def east_shadow(x, _):
    return -8.0 * (x > 12)


def test_a_shadow_is_learned_where_it_lies():
    walks = crowd(extra_db=east_shadow)
    assert learned_db(walks, 18, 9) == pytest.approx(-8, abs=1.5)
    assert learned_db(walks, 6, 9) == pytest.approx(0, abs=1.5)


def test_a_shadow_that_few_readings_get_through_is_learned_from_the_silence():
    walks = crowd(extra_db=east_shadow, sensitivity_db=-85)
    assert learned_db(walks, 18, 9, sensitivity_db=-85) < -5
    assert learned_db(walks, 18, 9) > -3, "the readings that arrive hide the shadow"


def test_a_device_that_stays_for_hours_and_floods_a_place_barely_bends_its_map():
    liar = walk(99, np.tile([6.0, 9.0], (4000, 1)), lambda *_: 30, repeats=10)
    assert learned_db([*crowd(), liar], 6, 9) == pytest.approx(learned_db(crowd(), 6, 9), abs=1.5)
