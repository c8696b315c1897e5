"""The overload detector against a simulated driver, whose clock is computed and not read."""

import logging
from itertools import groupby, pairwise

import pytest

from streams.overload.detection import MAX_DEGRADATION, TOP_LEVEL, OverloadDetector, TimeSpent


class Driver:
    """A simulated driver. A tick costs `cost_s` at full effort, and `saving` times as much at each further level."""

    def __init__(self, saving=0.6, sites=1):
        self.detector, self.saving, self.sites = OverloadDetector(), saving, sites
        self.tick, self.now, self.busy_s = 0, 0.0, 0.0
        self.levels, self.lags_s = [], []

    def run(self, ticks, cost_s, waiting_s=0.0):
        for _ in range(ticks):
            self.tick += 1
            self.now = max(self.now + waiting_s, self.tick + 0.75)
            for site in range(self.sites):
                spent_s = cost_s * self.saving**self.detector.level / self.sites
                self.now, self.busy_s = self.now + spent_s, self.busy_s + spent_s
                self.detector.record_tick(site, self.tick, self.now)
                self.detector.evaluate(TimeSpent(self.now, self.busy_s, 0.0))
            self.levels.append(self.detector.level)
            self.lags_s.append(self.now - self.tick)
        return self

    @property
    def level_changes(self):
        return [level for level, _ in groupby(self.levels)]


def test_a_busy_driver_that_keeps_up_is_left_alone():
    assert Driver().run(600, 0.95).level_changes == [0]


def test_one_long_pause_is_not_overload():
    assert Driver().run(10, 0.5).run(1, 30).run(100, 0.5).level_changes == [0]


@pytest.mark.parametrize("sites", [1, 5])
def test_a_backlog_that_is_being_worked_off_is_not_overload(sites):
    driver = Driver(sites=sites).run(10, 0.6)
    driver.now += 600
    assert driver.run(2000, 0.6).level_changes == [0]
    assert driver.lags_s[-1] < 2


def test_a_worker_that_only_waits_for_another_does_not_degrade():
    assert Driver().run(100, 0.6, waiting_s=1.0).level_changes == [0]


@pytest.mark.parametrize("sites", [1, 5])
@pytest.mark.parametrize("cost_s", [1.1, 2, 5, 12])
def test_overload_is_met_with_a_bounded_lag_and_the_level_comes_down_one_by_one(cost_s, sites):
    driver = Driver(sites=sites).run(10, 0.3).run(300, cost_s)
    settled = driver.levels[-1]
    assert max(driver.lags_s) < 4 * cost_s + 1
    assert driver.lags_s[-1] < 2
    assert cost_s * 0.6 ** (settled - 1) > 0.65, "a level less would have done"
    assert set(driver.levels[-100:]) == {settled}
    assert driver.run(10 * TOP_LEVEL, 0.3).level_changes[-settled - 1 :] == list(range(settled, -1, -1))


def test_a_level_that_proved_too_little_is_tried_again_only_every_ten_minutes():
    driver = Driver(saving=0.5).run(3600, 1.2)
    assert sum(after < before for before, after in pairwise(driver.level_changes)) in (6, 7, 8)
    assert driver.run(15, 0.5).levels[-1] == 0


def test_input_is_shed_only_after_the_stages_are_fully_degraded_and_each_change_is_logged(caplog):
    driver, seen = Driver(saving=1), []
    with caplog.at_level(logging.INFO):
        for cost_s in [1.5] * 60 + [0.1] * 100:
            driver.run(1, cost_s)
            seen.append((driver.detector.degradation, driver.detector.kept_fraction))
    down = [(level, 1) for level in range(MAX_DEGRADATION + 1)] + [(MAX_DEGRADATION, 1 / n) for n in (2, 4, 8, 16)]
    assert [state for state, _ in groupby(seen)] == down + down[-2::-1]
    assert len(caplog.messages) == 2 * TOP_LEVEL
    assert caplog.messages[TOP_LEVEL - 1].endswith("which sheds 94% of the input")
    assert caplog.messages[-1] == "the overload is over"


def test_a_worker_whose_libraries_take_a_third_of_its_time_degrades_until_it_has_caught_up():
    driver = Driver().run(200, 1.0, waiting_s=0.5)
    assert (driver.levels[-1] > 0, driver.lags_s[-1] < 2, max(driver.lags_s) < 6) == (True, True, True)


def test_time_spent_in_other_threads_counts():
    detector = OverloadDetector()
    for tick in range(10):
        detector.record_tick("site", tick, now := 1.5 * tick)
        detector.evaluate(TimeSpent(now, working_s=0.1 * now, cpu_s=now))
    assert detector.level > 0
    assert detector.load == pytest.approx(1.5)


def test_a_clock_that_is_set_back_does_not_blind_it():
    driver = Driver().run(1000, 0.3)
    driver.tick, driver.now = 0, 0.0
    assert driver.run(20, 1.5).levels[-1] > 0
