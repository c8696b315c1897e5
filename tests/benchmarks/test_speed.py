"""The speed benchmarks, on tiny loads. No time is judged: only that they run, and measure what they say."""

import json
import math
from pathlib import Path

import pytest

from benchmarks.speed import publishing, serving, stages, table, update
from benchmarks.speed.loads import PHONES, START, make_load, shift_load
from gateways.time_shift import shift_payload


def test_all_three_filters_solve_the_problem_that_they_are_timed_on():
    result = update.update_vs_stonesoup(tags=8, seconds=20)
    # Guessing the room's middle is 13 m off.
    assert max(result.details[f"{name}_error_m"] for name in ("aisleway", "stonesoup", "numpy")) < 3.5
    assert result.figure == pytest.approx(result.details["stonesoup_us"] / result.details["aisleway_us"])


def test_locate_is_charged_for_each_device_second_once(tmp_path):
    assert sum(stages.locating(make_load(5, 20), tmp_path / "load.jsonl.gz")) in range(5 * 12, 5 * 15)


def test_a_load_is_moved_in_time_as_a_replay_would_move_it():
    load, start = make_load(3, 6, settings=PHONES), 1_799_999_998
    assert {message.topic.split("/")[2] for message in load.messages} == {"scan", "imu"}
    for before, after in zip(load.messages, shift_load(load, start), strict=True):
        assert json.loads(after.payload) == json.loads(shift_payload(before.payload, start - START))


@pytest.mark.usefixtures("mosquitto_sub")
def test_a_live_trial_follows_readings_to_the_subscriber():
    trial = serving.hold(devices=20, seconds=2)
    assert 0 < trial.p99_first_use_s <= trial.p99_s < math.inf


@pytest.mark.usefixtures("mosquitto")
def test_both_ways_of_publishing_get_their_acknowledgements():
    result = publishing.framing_vs_paho(devices=50, ticks=2)
    assert result.figure == pytest.approx(result.details["paho_us"] / result.details["framing_us"])


def test_the_search_gives_the_largest_count_that_held_for_the_whole_time(monkeypatch):
    def hold(devices, seconds):
        return serving.Trial(devices, seconds, p99_s=1.9, dropped=devices > (7000 if seconds < 60 else 6000))

    monkeypatch.setattr(serving, "hold", hold)
    result = serving.live_devices()
    assert 6000 * 0.85 < result.figure <= 6000
    assert (result.details["devices"], result.details["seconds"]) == (result.figure, 60)


def test_the_manual_has_a_row_for_each_measurement_and_takes_new_figures():
    page = (Path(__file__).parents[2] / "docs/understand/speed.md").read_text()
    assert [key for key in table.MEASUREMENTS if f"\n| `{key}` |" not in page] == []
    renewed = table.updated_page(page, {"machine": "an abacus", "warm_start_s": 3.25, "details": {"warm_start_s": {}}})
    changed = [line for line in renewed.split("\n") if line not in page.split("\n")]
    assert changed[0] == "Measured on an abacus."
    assert changed[1].endswith("| 3.25 | under 3: missed |  |")
    assert len(changed) == 2
