"""Tests the fits to links between anchors, and the detection map, against known answers."""

import numpy as np
import pytest
import shapely
from scipy.special import expit

from aisleway.site.plan import Feature
from benchmarks.scenes import open_site
from localizers.calibration.links import AnchorGeometry, AnchorLinks
from localizers.calibration.pooled import Priors, adjust_for_ranging, fit_pooled, sensitivity_db
from localizers.calibration.regression import level_and_exponent, ranging_line, regress, regress_site
from localizers.detection_map import build_detection_map
from localizers.free_space import build_free_space
from localizers.grids import cell_index
from localizers.radio_model import build_radio_model

SHELF = Feature("obstacle", shapely.box(19, 0, 21, 20))
SITE = open_site(40, 30, 8, [SHELF])
COUNT = len(SITE.anchors)
GEOMETRY = AnchorGeometry(SITE, build_radio_model(SITE))


def links_between(pairs, rssi=0.0):
    receiver, emitter = np.array(pairs, np.int32).T
    return AnchorLinks(receiver, emitter, np.zeros(len(pairs)) + rssi, np.full(len(pairs), 50.0))


ALL = links_between([(a, b) for a in range(COUNT) for b in range(COUNT) if a != b])


def fitted(links):
    return fit_pooled(links, GEOMETRY.expect(links), COUNT, Priors())


def test_a_link_through_a_shelf_has_its_depth():
    index = SITE.anchor_index
    links = links_between([(index["gw-1-1-0"], index["gw-1-3-0"]), (index["gw-1-1-3"], index["gw-1-3-3"])])
    expected = GEOMETRY.expect(links)
    assert expected.depth_m == pytest.approx([2, 0], abs=0.3)
    assert expected.rssi == pytest.approx(-59 - 20 * np.log10(16))


def test_slope_shelf_loss_and_each_gain_as_receiver_and_as_emitter_are_told_apart():
    random = np.random.default_rng(0)
    receiver_db, emitter_db = (gains - gains.mean() for gains in random.normal(0, 4, (2, COUNT)))
    expected = GEOMETRY.expect(ALL)
    rssi = -65 - 26 * expected.decades - 4 * expected.depth_m + receiver_db[ALL.receiver] + emitter_db[ALL.emitter]
    fit = fitted(ALL._replace(rssi=rssi + random.normal(0, 1, len(rssi))))
    assert (fit.level_db, fit.exponent_change, fit.obstacle_db_per_m) == pytest.approx((-6, 0.6, 4), rel=0.15)
    assert fit.receiver_db == pytest.approx(receiver_db, abs=0.8)
    assert fit.emitter_db == pytest.approx(emitter_db, abs=0.8)


def test_links_that_are_too_weak_to_be_heard_do_not_flatten_the_slope():
    expected = GEOMETRY.expect(ALL)
    random = np.random.default_rng(0)
    rssi = -59 - 30 * expected.decades + random.normal(0, 3, len(ALL.rssi))
    channels = np.ma.masked_less(rssi + random.normal(0, 4, (3, len(rssi))), -100)
    links = ALL._replace(rssi=channels.mean(axis=0).data, readings=10.0 * channels.count(axis=0))
    heard = AnchorLinks(*(column[links.readings > 0] for column in links))
    assert sensitivity_db(ALL._replace(rssi=rssi)) is None
    assert sensitivity_db(heard) == pytest.approx(-100, abs=1)
    assert fitted(heard).exponent_change < 0.4
    unbiased = fit_pooled(heard, GEOMETRY.expect(heard), COUNT, Priors(), sensitivity_db(heard))
    assert unbiased.exponent_change == pytest.approx(1, abs=0.3)


def test_the_detection_map_is_the_sum_of_each_listening_gateways_probability_of_hearing():
    site = open_site(40, 30, 8)
    model, listens = build_radio_model(site), np.arange(COUNT) % 2 == 0
    detection_map = build_detection_map(model.sources, build_free_space(site, model), listens, -80.0)
    for x, y in ((3.25, 4.25), (20.25, 15.25), (38.75, 1.25)):
        metres = np.array([np.hypot(a.x - x, a.y - y) for a in site.anchors])
        above_db = -59 - 20 * np.log10(np.hypot(metres, model.sources.height_m)) + 80
        probability = expit(above_db / 3.4)[listens]
        log_count, growth = detection_map.cells[cell_index(x, y, detection_map.place[0], detection_map.shape[0])]
        assert np.exp(log_count) == pytest.approx(probability.sum() + 0.5, rel=0.03)
        assert growth == pytest.approx(
            (probability * (1 - probability)).sum() / 3.4 / (probability.sum() + 0.5), rel=0.03
        )


def test_one_gateway_that_is_ten_decibels_more_sensitive_is_not_shrunk_toward_the_rest():
    rssi = GEOMETRY.expect(ALL).rssi + 10 * (ALL.receiver == 3) + np.random.default_rng(0).normal(0, 3, len(ALL.rssi))
    fit = fitted(ALL._replace(rssi=rssi))
    assert fit.receiver_db[3] - np.median(fit.receiver_db) == pytest.approx(10, abs=1.5)


def test_a_tenth_of_the_links_may_be_outliers():
    random = np.random.default_rng(0)
    outlier = random.random(len(ALL.rssi)) < 0.1
    fit = fitted(
        ALL._replace(rssi=np.where(outlier, random.uniform(-127, -1, len(outlier)), GEOMETRY.expect(ALL).rssi))
    )
    assert abs(fit.exponent_change) < 0.05
    assert np.abs((fit.receiver_db, fit.emitter_db)).max() < 0.7


@pytest.mark.parametrize(
    "links",
    [
        links_between([(0, 1)], -20),
        links_between([(0, 1)], -105),
        links_between([(0, 1), (1, 2), (2, 3)], np.array([-70, -85, -77])),
        links_between([(0, 1), (0, 3)], np.array([-90, -60])),
    ],
    ids=["one loud", "one faint", "one distance", "louder when farther"],
)
def test_few_or_absurd_links_leave_the_model_near_the_default(links):
    fit = adjust_for_ranging(fitted(links), 2.0, GEOMETRY.expect(links).decades)
    assert abs(fit.exponent_change) < 0.3
    assert max(np.ptp(fit.receiver_db), np.ptp(fit.emitter_db)) < 4


def test_the_papers_regression_on_three_samples_worked_by_hand():
    # Means -70 and 0.6; Σ(P - P̄) log d = -8 over Σ(P - P̄)² = 200.
    line = regress(np.array([-60.0, -70, -80]), np.array([0.25, 0.5, 1.05]))
    assert (line.alpha, line.beta) == pytest.approx((-0.04, -2.2))
    assert level_and_exponent(line) == pytest.approx((-55, 2.5))
    assert ranging_line(-55, 2.5) == type(line)(-0.04, -2.2)


def test_the_papers_global_line_is_on_the_means_of_both_directions():
    links = links_between([(0, 1), (1, 0), (0, 2), (2, 0)], np.array([-55, -65, -70, -90]))
    line = regress_site(links, np.array([0.0, 0, 1, 1]))
    assert (line.alpha, line.beta) == pytest.approx((-0.05, -3))


@pytest.mark.parametrize(
    ("rssi", "decades"), [([-60], [1]), ([-60, -70], [1, 1]), ([-70, -60], [0, 1]), ([-60, -61], [0, 1])]
)
def test_the_papers_regression_gives_no_physically_implausible_line(rssi, decades):
    assert regress(np.array(rssi, float), np.array(decades, float)) is None
