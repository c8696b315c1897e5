"""Tests step detection, headings and step lengths, on real walks and on synthetic ones."""

import csv
import json
from collections import Counter

import msgspec
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aisleway.files.recordings import read_recordings
from aisleway.messages import Imu
from localizers.reckoning.gait import HEADING, LENGTH, POINTED, UNKNOWN, T
from localizers.reckoning.pedometer import detect_steps, new_gait
from tests.commands import aisleway

START = 1_800_000_000.0
FLAT, POCKET = Rotation.from_euler("x", 25, degrees=True), Rotation.from_euler("xz", (-95, 60), degrees=True)


def steps_of(times, batch=None, **columns):
    gait, batch = new_gait(), batch or len(times)
    batches = (slice(first, first + batch) for first in range(0, len(times), batch))
    imus = (Imu(times[b][-1], list(times[b]), **{k: v[b].tolist() for k, v in columns.items()}) for b in batches)
    return np.concatenate([detect_steps(gait, imu) for imu in imus])


def walking(heading, carried=FLAT, seconds=30, cadence_hz=1.8, rate_hz=50):
    """Return the times and all four sensors' samples of a synthetic walk. `heading` maps seconds to degrees."""
    t = np.arange(seconds * rate_hz) / rate_hz
    phase, body = 2 * np.pi * cadence_hz * t, Rotation.from_rotvec(np.outer(-heading(t), (0, 0, 1)), degrees=True)
    felt = np.column_stack((0.6 * np.sin(phase / 2), 1.2 * np.cos(phase), 9.81 + 3 * np.sin(phase)))
    turning = np.outer(-np.radians(np.gradient(heading(t), t)), (0, 0, 1))
    return START + t, {
        "accel": carried.apply(felt, inverse=True),
        "gyro": carried.apply(turning, inverse=True),
        "mag": (body * carried).apply((0, 20, -44), inverse=True),
        "rotation": (body * carried).as_quat(),
    }


def corner(t):
    return np.interp(t, (14, 15), (70, 160))


@pytest.fixture(scope="module")
def oxford(shared):
    samples = {}
    for message in read_recordings([shared / "data/steps/walks.jsonl.gz"]):
        imu = msgspec.json.decode(message.payload, type=Imu)
        samples.setdefault(message.topic.rsplit("/", 1)[1], []).extend(np.column_stack((imu.times, imu.accel)))
    with (shared / "data/steps/counts.csv").open() as file:
        return [
            (row["device"], np.array(samples[row["device"]]), int(row["true_steps"])) for row in csv.DictReader(file)
        ]


def test_real_steps_are_counted_in_hand_pocket_and_bag(shared, oxford):
    steps = [json.loads(line) for line in aisleway("steps", shared / "data/steps/walks.jsonl.gz").splitlines()]
    counts = Counter(step["device"] for step in steps)
    errors = [abs(counts[device] / true - 1) for device, _, true in oxford]
    assert np.mean(errors) <= 0.02
    assert max(errors) <= 0.05
    assert {tuple(step) for step in steps} == {("t", "device", "length")}


@pytest.mark.parametrize(("every", "stretch"), [(2, 1), (5, 1), (10, 1), (1, 0.75), (1, 1.15)])
def test_real_steps_are_counted_at_other_rates_and_paces(oxford, every, stretch):
    for _, samples, true in oxford:
        times = samples[0, 0] + stretch * (samples[::every, 0] - samples[0, 0])
        assert len(steps_of(times, accel=samples[::every, 1:])) == pytest.approx(true, rel=0.05)


@pytest.mark.parametrize("batch", [1, 7, 500])
def test_batching_changes_no_step(batch):
    times, sensors = walking(corner)
    del sensors["rotation"]
    assert np.array_equal(steps_of(times, batch, **sensors), steps_of(times, **sensors))


def test_samples_that_come_twice_count_once():
    times, sensors = walking(corner)
    twice = np.concatenate((np.arange(800), np.arange(600, len(times))))
    assert np.array_equal(
        steps_of(times[twice], 50, accel=sensors["accel"][twice]), steps_of(times, accel=sensors["accel"])
    )


def test_impossible_samples_do_not_corrupt_later_steps():
    times, sensors = walking(corner)
    del sensors["rotation"]
    times[100], sensors["accel"][200], sensors["accel"][300], sensors["gyro"][400] = 1e18, 1e300, 0, 1e300
    steps = steps_of(times, 50, **sensors)
    assert len(steps) == pytest.approx(54, abs=1)
    assert steps[-1, HEADING] == pytest.approx(160, abs=3)


@pytest.mark.parametrize("seed", range(8))
def test_a_phone_that_lies_still_or_is_picked_up_and_put_down_takes_no_steps(seed):
    random, t = np.random.default_rng(seed), np.arange(6000) / 100
    up = 9.81 + random.normal(0, 0.03, len(t))
    assert not len(steps_of(START + t, accel=np.outer(up, (0, 0, 1))))
    for start in range(3, 55, 9):
        lift_s, hold_s, strength = random.uniform(0.5, 1.2), random.uniform(0.3, 4), random.uniform(2, 7)
        down = start + lift_s + hold_s
        for began, sign in ((start, 1), (down, -1)):
            up += sign * strength * np.sin(2 * np.pi * (t - began) / lift_s) * ((t > began) & (t < began + lift_s))
        up += random.normal(0, 0.3, len(t)) * ((t > start) & (t < down + lift_s))
        up += 15 * np.exp(-(((t - down - lift_s) / 0.02) ** 2))
    assert not len(steps_of(START + t, accel=np.outer(up, (0, 0, 1))))


@pytest.mark.parametrize("carried", [FLAT, POCKET], ids=["held", "pocket"])
@pytest.mark.parametrize("sent", [("rotation",), ("gyro", "mag")], ids=["rotation", "fused"])
def test_a_step_has_the_heading_of_the_walk_however_the_phone_is_carried(carried, sent):
    times, sensors = walking(corner, carried)
    steps = steps_of(times, **{name: sensors[name] for name in ("accel", *sent)})
    t = steps[:, T] - START
    straight = (t > 5) & ((t < 14) | (t > 20))
    assert steps[straight, HEADING] == pytest.approx(corner(t[straight]), abs=6)
    assert (steps[1:, POINTED] == (carried is FLAT)).all()


def test_the_gyroscope_carries_the_heading_past_a_bent_field():
    times, sensors = walking(lambda t: 0 * t + 70)
    sensors["mag"][750:800] = Rotation.from_euler("z", 60, degrees=True).apply(sensors["mag"][750:800])
    del sensors["rotation"]
    assert steps_of(times, **sensors)[5:, HEADING] == pytest.approx(70, abs=12)


def test_with_no_compass_a_step_has_no_heading_but_a_length():
    times, sensors = walking(corner)
    steps = steps_of(times, accel=sensors["accel"], gyro=sensors["gyro"])
    assert set(steps[:, HEADING]) == {UNKNOWN}
    # A bounce of 2 × 3 / (2π × 1.8)² = 4.7 cm on a leg of 0.9 m is a step of 2 √(2 × 0.9 × 0.047) = 0.58 m, to which
    # the feet add a tenth.
    assert np.median(steps[:, LENGTH]) == pytest.approx(0.64, abs=0.06)
