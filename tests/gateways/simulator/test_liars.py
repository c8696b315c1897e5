"""Tests what each kind of lying device sends, and that honest senders are unaffected."""

import json
from collections import defaultdict

import numpy as np
import pytest
from click.testing import CliRunner

from aisleway.errors import InputError
from aisleway.files.recordings import read_recordings
from gateways.commands.simulate import simulate
from gateways.simulator.liars import Liars
from gateways.simulator.simulation import Simulation, SimulationSettings

START = 1_700_000_000.0
SETTINGS = SimulationSettings()


def lies(store, kind, seconds=10):
    """Return one liar's RSSI by anchor and time, and the anchors that liars falsify."""
    liars = Liars(store, 1, SETTINGS, kinds=(kind,))
    readings = {
        (reading["id"], reading["t"]): reading["rssi"]
        for second in Simulation(store, [], SETTINGS, liars=liars).run(START, seconds)
        for message in second.messages
        for reading in json.loads(message.payload)["readings"]
    }
    return readings, {anchor.id for anchor, is_false in zip(store.anchors, liars.falsified, strict=True) if is_false}


def test_noise_names_every_anchor_at_a_high_rate(store):
    readings, _ = lies(store, "noise")
    assert 1750 < len(readings) <= 2000
    assert len({anchor for anchor, _ in readings}) == len(store.anchors)
    assert np.std(list(readings.values())) == pytest.approx(50 / 12**0.5, rel=0.1)


def test_offset_and_displaced_liars_agree_on_all_but_a_third_of_the_anchors(store):
    (louder, falsified), (displaced, _) = lies(store, "offset", 120), lies(store, "displaced", 120)
    assert len(falsified) == 46
    honest = [{key: rssi for key, rssi in one.items() if key[0] not in falsified} for one in (louder, displaced)]
    assert honest[0] == honest[1] != {}
    # Nothing below -92 dBm is heard, so 15 dB more is never below -77.
    assert min(rssi for (anchor, _), rssi in louder.items() if anchor in falsified) == -77
    differences = [louder[key] - 15 - displaced[key] for key in louder.keys() & displaced.keys() - honest[0].keys()]
    assert np.std(differences) > 5


def test_a_copy_repeats_one_scan_until_the_end(store):
    heard = defaultdict(list)
    for (anchor, _), rssi in lies(store, "copy")[0].items():
        heard[anchor].append(rssi)
    assert len(heard) > 3
    assert all(len(set(values)) == 1 and len(values) >= 90 for values in heard.values())


def test_an_unknown_kind_of_lie_is_refused(store):
    with pytest.raises(InputError, match="'fib' is no kind of lie; the kinds are noise, "):
        Liars(store, 1, SETTINGS, kinds=("fib",))


def test_the_command_adds_liars_and_changes_no_other_message_and_no_truth(tmp_path):
    for folder, more in (("honest", []), ("lying", ["--liars", "5"])):
        options = ["--out", str(tmp_path / folder), "--aisles", "6", "--minutes", "0.1", "--phone-share", "0.5", *more]
        assert CliRunner().invoke(simulate, options).exit_code == 0
    honest, lying = (list(read_recordings([tmp_path / name / "shoppers.jsonl.gz"])) for name in ("honest", "lying"))
    assert [message for message in lying if "liar" not in message.topic] == honest
    assert {m.topic for m in lying} - {m.topic for m in honest} == {f"aisleway/store/scan/liar-0{n}" for n in "12345"}
    assert (tmp_path / "honest/shoppers.truth.csv").read_text() == (tmp_path / "lying/shoppers.truth.csv").read_text()
    assert "--lie needs lying devices" in CliRunner().invoke(simulate, ["--out", str(tmp_path), "--lie", "copy"]).stderr
