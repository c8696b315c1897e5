"""Tests the decisions that the learner takes on misfits."""

import numpy as np
import pytest
from scipy.stats import ttest_1samp

from localizers.learning.judgement import compare, outlying_walks


def table(*misfits):
    return np.column_stack((misfits, np.full(len(misfits), np.nan)))


def test_the_bound_on_the_gain_is_that_of_a_one_sided_t_test():
    before, after = np.array([5.0, 6, 4, 5, 7, 6]), np.array([4.5, 5, 3.9, 4.2, 6.5, 5.1])
    comparison = compare(table(*after), table(*before), np.arange(6))
    bound = ttest_1samp(np.log(before / after), 0, alternative="greater").confidence_interval(0.95).low
    assert comparison.least_gain == pytest.approx(1 - np.exp(-bound), abs=1e-3)
    assert comparison.is_clear


def test_one_device_has_one_vote_however_many_walks_it_has():
    after, visitor = table(*[5.1] * 5, *[1.0] * 100), np.array([0, 1, 2, 3, 4, *[5] * 100])
    assert not compare(after, table(*[5.0] * 105), visitor).is_clear
    assert compare(after, table(*[5.0] * 105), np.arange(105)).is_clear


def test_one_walk_proves_nothing():
    assert not compare(table(1.0, np.nan), table(5.0, 5.0), np.arange(2)).is_clear


def test_every_walk_of_a_device_that_fits_no_place_is_an_outlier():
    misfits, visitor = table(4.0, 4.2, 3.9, 4.4, 4.1, 14.0, 4.0), np.array([0, 1, 2, 3, 4, 5, 5])
    assert outlying_walks(misfits, visitor).tolist() == [False] * 5 + [True] * 2
    assert not outlying_walks(misfits[3:], visitor[3:]).any(), "three devices are too few to tell who is wrong"
