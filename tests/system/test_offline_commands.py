"""The offline commands on a small simulated site, with good input and with bad."""

import gzip
import json

import pytest
from click.testing import CliRunner

from aisleway.cli import main
from aisleway.files.packing import pack_versioned
from aisleway.files.recordings import recording_line
from aisleway.site.folder import save_site
from aisleway.site.truth import save_truth
from benchmarks.scenes import open_site, simulate, wandering


@pytest.fixture
def folder(tmp_path, monkeypatch):
    scene = simulate(open_site(20, 20, 10), wandering(20, 20, 2), 40)
    save_site(scene.site, tmp_path)
    (tmp_path / "walk.jsonl").write_bytes(b"".join(map(recording_line, scene.messages)))
    save_truth(scene.truth, tmp_path / "walk.truth.csv")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def aisleway(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def test_locate_reads_no_truth(folder):
    before = aisleway("locate . walk.jsonl").stdout
    (folder / "walk.truth.csv").unlink()
    assert aisleway("locate site.yaml walk.jsonl").stdout == before
    assert set(json.loads(before.splitlines()[0])) == {"t", "device", "floor", "x", "y", "accuracy"}


def test_the_model_that_the_site_names_is_used_and_may_be_named_before_it_exists(folder):
    plain = aisleway("locate . walk.jsonl").stdout
    with (folder / "site.yaml").open("a") as file:
        file.write("model: survey.model\n")
    assert "survey.model: cannot be read" in aisleway("check .").stderr
    assert aisleway("calibrate . walk.jsonl --out survey.model").exit_code == 0
    assert aisleway("locate . walk.jsonl").stdout not in ("", plain)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("locate nowhere walk.jsonl", "nowhere: cannot be read"),
        ("locate . nothing.jsonl", "nothing.jsonl: cannot be read"),
        ("locate . anchors.csv", "anchors.csv:1: is not a recording"),
        ("locate . elsewhere.jsonl", "no usable message is for the site test; the last topic was 'aisleway/other/"),
        ("locate . walk.jsonl --method defualt", "did you mean 'default'?"),
        ("locate . walk.jsonl --model anchors.csv", "anchors.csv: is not a model"),
        ("locate . walk.jsonl --model newer.model", "newer.model: is a model of version 99"),
        ("evaluate . elsewhere.jsonl", "elsewhere.truth.csv: does not exist"),
        ("calibrate . elsewhere.jsonl --out m", "elsewhere.truth.csv: cannot be read"),
        ("calibrate . walk.jsonl --out no/m", "its folder does not exist"),
    ],
)
def test_bad_input_gets_one_message_that_names_the_cause(folder, line, cause):
    (folder / "elsewhere.jsonl").write_text((folder / "walk.jsonl").read_text().replace("/test/", "/other/"))
    (folder / "newer.model").write_bytes(gzip.compress(pack_versioned("model", 99, {})))
    result = aisleway(line)
    assert result.exit_code == 1
    assert cause in result.stderr.splitlines()[-1]


def test_check_prints_its_warnings_and_still_succeeds(folder):
    (folder / "anchors.csv").write_text("id,x,y,z\na,1,1,250\nb,1,1,2\nc,9,1,2\nd,25,1,2\n")
    result = aisleway("check .")
    assert result.exit_code == 0
    for warning in ("a has z = 250", "a and b are at the same place", "all in one line", ":5: d is 5 m outside"):
        assert warning in result.stderr


def test_check_is_silent_about_a_sound_site(folder):
    result = aisleway("check .")
    assert (result.exit_code, result.stderr) == (0, "")
    assert "400 m², anchors: 4" in result.stdout
