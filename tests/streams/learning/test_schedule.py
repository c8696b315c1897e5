"""When the learner runs, in simulated time."""

from streams.learning.schedule import LearningSchedule, ScheduleSettings


def minutes_of_runs(recorded_s, hours):
    schedule, minutes = LearningSchedule(ScheduleSettings()), []
    for now in range(0, hours * 3600, 60):
        if schedule.is_due(now, recorded_s(now)):
            schedule.record_run(now, recorded_s(now))
            minutes.append(now // 60)
    return minutes


def test_a_busy_store_learns_ten_minutes_after_it_opens_and_then_every_twenty():
    assert minutes_of_runs(lambda now: 60 * max(0, now - 3599), 2) == [70, 90, 110]


def test_nothing_is_learned_again_once_the_store_has_closed():
    assert minutes_of_runs(lambda now: 60 * min(now + 1, 1000), 48) == [10, 30]


def test_one_tag_with_a_full_sample_is_learned_from_whenever_a_tenth_is_new():
    *_, before, last = minutes_of_runs(lambda now: now + 1, 48)
    assert last - before == 100


def test_a_few_new_walks_wait_six_hours_and_a_handful_for_ever():
    assert minutes_of_runs(lambda now: 50_000 + 400 * (now > 700), 24) == [10, 370]
    assert minutes_of_runs(lambda now: 50_000 + 100 * (now > 700), 24) == [10]
