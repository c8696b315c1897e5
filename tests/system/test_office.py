"""Accuracy on the real office recordings, measured through the commands and the independent scorer."""

import json
import subprocess
import sys
from dataclasses import replace

import pytest

from benchmarks.recorded import louder, score
from benchmarks.scenes import outputs_of, positions_in
from tests.commands import aisleway, scored_independently
from tests.office import office_model, office_walks, swapped


@pytest.fixture(scope="module")
def office(shared):
    return shared / "data/office"


@pytest.fixture(scope="module")
def model_file(office, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "office.model"
    aisleway("calibrate", office, *office.glob("survey/*.gz"), "--out", path)
    return path


@pytest.mark.parametrize(("surveyed", "limit_m"), [(False, 1.6), (True, 1.0)])
def test_the_walks_are_tracked_closely_with_a_calibrated_accuracy_radius(
    shared, office, model_file, tmp_path, surveyed, limit_m
):
    scores = scored_independently(shared, office, tmp_path, *(("--model", model_file) if surveyed else ()))
    assert scores["mean"] <= limit_m
    assert scores["covered"] >= 0.98
    assert 0.80 <= scores["within_accuracy"] <= 0.97


def test_evaluate_agrees_with_the_independent_scorer(shared, office, tmp_path):
    scores = json.loads(aisleway("evaluate", office, *office.glob("walks/*.gz"), "--json"))
    assert scores == {"method": "default"} | scored_independently(shared, office, tmp_path)


def test_evaluate_prints_each_recording_and_draws_a_picture(office, tmp_path):
    table = aisleway("evaluate", office, *office.glob("walks/straight*.gz"), "--plot", tmp_path / "plot.png")
    assert [line.split()[1] for line in table.splitlines()[2:]][-1] == "all"
    assert "straight-03" in table
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_phone_that_hears_twelve_beacons_does_as_well_as_a_tag(shared):
    scene = office_walks(shared)
    assert score(scene, swapped(scene.messages)).mean == pytest.approx(score(scene).mean, rel=0.1)


@pytest.mark.parametrize("decibels", [-10, 10])
@pytest.mark.parametrize("surveyed", [False, True])
def test_a_weaker_or_stronger_tag_has_its_level_learned(shared, surveyed, decibels):
    scene, model = office_walks(shared), office_model(shared) if surveyed else None
    assert score(scene, louder(scene.messages, lambda *_: decibels), model).mean < 1.15 * score(scene, model=model).mean


@pytest.mark.parametrize("fraction", [0.2, 0.5, 0.9])
def test_cutting_a_recording_changes_no_position_until_two_seconds_before_the_cut(shared, fraction):
    site, messages, _ = office_walks(shared, "straight-01")
    kept = messages[: int(fraction * len(messages))]
    whole, cut = (
        [p for p in positions_in(outputs_of(site, part)) if p.t < kept[-1].arrival - 2] for part in (messages, kept)
    )
    assert len(whole) > 5
    assert cut == whole


def test_with_calibration_off_other_devices_change_no_position(shared):
    site, alone, _ = office_walks(shared, "straight-03")
    site = replace(site, calibration="off")
    others = office_walks(shared, "straight-05").messages
    shift = round(alone[0].arrival - others[0].arrival) - 20
    moved = []
    for message in others:
        payload = json.loads(message.payload)
        readings = [r | {"id": f"other-{n}", "t": r["t"] + shift} for r in payload["readings"] for n in range(20)]
        scan = json.dumps({"t": payload["t"] + shift, "readings": readings}).encode()
        moved.append(message._replace(payload=scan, arrival=message.arrival + shift))
    together = positions_in(outputs_of(site, sorted(alone + moved, key=lambda message: message.arrival)))
    assert len({position.device for position in together}) == 21
    assert [p for p in together if not p.device.startswith("other")] == positions_in(outputs_of(site, alone))


def test_the_same_seed_gives_the_same_output_in_another_process_and_another_seed_does_not(office):
    arguments = ["locate", office, office / "walks/straight-03.jsonl.gz", "--seed"]
    here = aisleway(*arguments, 1)
    assert subprocess.check_output([sys.executable, "-m", "aisleway", *arguments, "1"], text=True) == here
    assert aisleway(*arguments, 2) != here
