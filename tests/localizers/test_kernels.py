"""Each kernel against the plain numpy or scipy form of its formula."""

import numpy as np
import pytest
import shapely
from scipy import special, stats

from aisleway.plan import Feature
from benchmarks.scenes import open_site
from localizers.free_space import FREE, build_free_space
from localizers.particles import cloud as particles
from localizers.particles.likelihood import FIT, WEIGHING_ROWS, weigh
from localizers.particles.links import Links
from localizers.particles.settings import TrackerSettings
from localizers.radio_model import build_radio_model
from localizers.vector_math import dot, fast_exp, fast_log

RANDOM = np.random.default_rng(0)


def test_the_fast_log_and_exp_are_as_close_as_they_claim():
    values = np.geomspace(1e-6, 1e9, 2000, dtype=np.float32)
    assert [fast_log(value) for value in values] == pytest.approx(np.log(values), abs=2e-4)
    values = np.linspace(-39, 0, 2000, dtype=np.float32)
    assert [fast_exp(value) for value in values] == pytest.approx(np.exp(values), rel=2e-4, abs=0)


@pytest.mark.parametrize("count", [0, 1, 15, 16, 17, 1000])
def test_the_dot_product_covers_lengths_that_fill_no_whole_block(count):
    a, b = RANDOM.random((2, count), np.float32)
    assert dot(a, b) == pytest.approx(a.astype(float) @ b, rel=1e-5)


def test_weights_are_normalized_as_by_softmax():
    log_weight = RANDOM.normal(-500, 3, 100).astype(np.float32)
    expected, log_total = special.softmax(log_weight.astype(float)), special.logsumexp(log_weight)
    weight, spare = np.empty((2, 100), np.float32)
    assert particles.normalize(log_weight, weight, spare) == pytest.approx((log_total, 1 / (expected**2).sum()), 1e-3)
    assert weight == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("children", [7, 100, 250])
@pytest.mark.parametrize("uniform", [1e-6, 0.37, 0.999999])
def test_resampling_is_systematic(children, uniform):
    weight = RANDOM.dirichlet(np.full(100, 0.3)).astype(np.float32)
    parents = np.empty(children, np.int32)
    particles.choose_parents(weight, uniform, parents)
    expected = np.searchsorted(np.cumsum(weight.astype(float)), (np.arange(children) + uniform) / children)
    assert parents.tolist() == np.minimum(expected, 99).tolist()


@pytest.mark.parametrize("total", [0.9, 1.1])
def test_resampling_stays_in_bounds_when_the_weights_do_not_sum_to_one(total):
    parents = np.empty(10, np.int32)
    particles.choose_parents(np.full(10, total / 10, np.float32), 0.99, parents)
    assert 0 <= parents.min() <= parents.max() <= 9


def test_the_likelihood_is_a_student_t_about_path_loss_where_the_particle_was_when_heard():
    site, settings = open_site(20, 20, 10), TrackerSettings(nearer_db=0.0)
    cloud = RANDOM.uniform(0, 20, (particles.QUANTITIES, 50)).astype(np.float32)
    cloud[particles.MOVING], cloud[particles.VELOCITY_X], cloud[particles.VELOCITY_Y] = 1, 1.0, -0.5
    cloud[particles.LEVEL] = 3
    rssi, age = np.array([-60, -70, -75, -90], np.float32), np.array([0, 0.5, -0.5, 2], np.float32)
    links = Links(
        np.arange(4, dtype=np.int32), rssi, np.full(4, -59, np.float32), age, np.ones(4, np.float32), 0 * age, 0 * age
    )
    expected = 0
    for anchor, heard, ago in zip(site.anchors, rssi, age, strict=True):
        across = np.hypot(cloud[particles.X] - ago - anchor.x, cloud[particles.Y] + 0.5 * ago - anchor.y)
        model = -59 + 3 - 20 * np.log10(np.hypot(across, 2.5 - 1.2))
        expected += stats.t.logpdf(heard, settings.degrees_of_freedom, model, settings.noise_db)
    rows = np.zeros((WEIGHING_ROWS, 50), np.float32)
    weigh(cloud, links, build_radio_model(site).sources, 0, 1e-9, settings, rows, np.zeros(50, np.int32))
    assert rows[FIT] - rows[FIT, 0] == pytest.approx(expected - expected[0], abs=0.02)


def test_the_grid_of_free_space_agrees_with_shapely():
    ring = shapely.Point(8, 7).buffer(5.03).difference(shapely.Point(8, 7).buffer(2.01))
    site = open_site(20, 15, 10, [Feature("obstacle", ring)])
    place, shape, cells = build_free_space(site, build_radio_model(site))
    x, y = np.meshgrid(*(place[0, axis] + (np.arange(shape[0, 1 + axis]) + 0.5) / place[0, 2] for axis in (0, 1)))
    free = shapely.contains_xy(shapely.box(0, 0, 20, 15).difference(ring), x, y)
    assert ((cells == FREE) == free.ravel()).all()
