"""Tests that compare each kernel with the plain numpy or scipy form of its formula."""

import numpy as np
import pytest
import shapely
from scipy import special, stats

from aisleway.site.plan import Feature
from benchmarks.scenes import open_site
from localizers.free_space import FREE, build_free_space
from localizers.particles.measurement.likelihood import LOG_LIKELIHOOD, link_log_likelihood
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.cloud import (
    LEVEL,
    MOVING,
    QUANTITIES,
    VELOCITY_X,
    VELOCITY_Y,
    X,
    Y,
    choose_parents,
    normalize,
)
from localizers.particles.state.links import Links
from localizers.particles.state.workspace import make_workspace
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
    assert normalize(log_weight, weight, spare) == pytest.approx((log_total, 1 / (expected**2).sum()), 1e-3)
    assert weight == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("children", [7, 100, 250])
@pytest.mark.parametrize("uniform", [1e-6, 0.37, 0.999999])
def test_resampling_is_systematic(children, uniform):
    weight = RANDOM.dirichlet(np.full(100, 0.3)).astype(np.float32)
    parents = np.empty(children, np.int32)
    choose_parents(weight, uniform, parents)
    expected = np.searchsorted(np.cumsum(weight.astype(float)), (np.arange(children) + uniform) / children)
    assert parents.tolist() == np.minimum(expected, 99).tolist()


@pytest.mark.parametrize("total", [0.9, 1.1])
def test_resampling_stays_in_bounds_when_the_weights_do_not_sum_to_one(total):
    parents = np.empty(10, np.int32)
    choose_parents(np.full(10, total / 10, np.float32), 0.99, parents)
    assert 0 <= parents.min() <= parents.max() <= 9


@pytest.mark.slow
def test_the_likelihood_is_a_gaussian_of_each_links_innovation_with_the_level_integrated_out():
    site, count = open_site(20, 20, 10), 50
    work = make_workspace(site, build_radio_model(site), TrackerSettings())
    cloud = RANDOM.uniform(0, 20, (QUANTITIES, count)).astype(np.float32)
    cloud[MOVING], cloud[VELOCITY_X], cloud[VELOCITY_Y] = 1, 1.0, -0.5
    cloud[LEVEL] = 3
    x, y = cloud[X].copy(), cloud[Y].copy()
    work.earlier[:, :count] = x - 1, y + 2
    links = Links(*np.zeros((len(Links._fields), 4), np.float32))._replace(
        source=np.arange(4, dtype=np.int32), entry=np.arange(4, dtype=np.int32)
    )
    links.rssi[:], links.remembered[:], links.level_db[:] = (-60, -70, -75, -90), (-62, -66, -80, -85), -59
    links.age_s[:], links.carried[:], links.variance[:] = (0, 0.5, -0.5, 2), (0, 0.3, 0.6, 0.9), (50, 40, 30, 20)

    def residual(k, rssi, x, y):
        return rssi + 59 - 3 + 20 * np.log10(np.hypot(np.hypot(x - site.anchors[k].x, y - site.anchors[k].y), 1.3))

    innovations = np.array(
        [
            residual(k, links.rssi[k], x - ago, y + 0.5 * ago)
            - carried * residual(k, links.remembered[k], x - 1, y + 2)
            for k, (ago, carried) in enumerate(zip(links.age_s, links.carried, strict=True))
        ]
    )
    new = 1 - links.carried.astype(float)
    covariance = np.diag(links.variance) + 9 * np.outer(new, new)
    expected = stats.multivariate_normal(cov=covariance).logpdf(innovations.T)
    gain = 9 * np.linalg.solve(covariance, new)
    assert link_log_likelihood(cloud, count, links, 0, 9.0, 0.0, work) == pytest.approx(9 * (1 - gain @ new), rel=1e-4)
    assert work.rows[LOG_LIKELIHOOD, :count] - work.rows[LOG_LIKELIHOOD, 0] == pytest.approx(
        expected - expected[0], abs=0.02
    )
    assert cloud[LEVEL] == pytest.approx(3 + gain @ innovations, abs=0.01)


def test_the_grid_of_free_space_agrees_with_shapely():
    ring = shapely.Point(8, 7).buffer(5.03).difference(shapely.Point(8, 7).buffer(2.01))
    site = open_site(20, 15, 10, [Feature("obstacle", ring)])
    place, shape, cells = build_free_space(site, build_radio_model(site))
    x, y = np.meshgrid(*(place[0, axis] + (np.arange(shape[0, 1 + axis]) + 0.5) / place[0, 2] for axis in (0, 1)))
    free = shapely.contains_xy(shapely.box(0, 0, 20, 15).difference(ring), x, y)
    assert ((cells == FREE) == free.ravel()).all()
