"""Recording surveys, and the phone links that give access to them."""

import json
import time

import pytest

from aisleway.errors import InputError
from aisleway.files.recordings import read_recordings
from aisleway.messages import Message
from dashboards.phone_links import Grant, PhoneLinks
from dashboards.survey_recorder import Mark, Marks
from streams.live.phone_surveys import phone_site
from streams.live.phones import PhonePort
from streams.offline.surveys import load_survey
from tests.sensor_logger import as_sensor_logger
from tests.streams.live.room import room, scan


def recorder_in(folder):
    return phone_site(room(), True, folder).surveys


def scan_from(sender, t):
    return Message(f"aisleway/room/scan/{sender}", json.dumps(scan(t)).encode(), t)


def test_a_survey_outlasts_a_crash_in_the_middle_of_a_line_and_gives_samples(tmp_path):
    recorder, t = recorder_in(tmp_path), round(time.time())
    recorder.start("me", "walk")
    recorder.set_marks("me", Marks("walk", 2, [Mark(t, 2, 2, "1"), Mark(t + 2, 4, 2, "1")]))
    recorder.set_marks("me", Marks("walk", 1, []))
    for message in (
        scan_from("ME", t),
        scan_from("stranger", t),
        scan_from("sw", t),
        *as_sensor_logger([scan_from("x", t)], "ios"),
    ):
        recorder.record(message)
    with (tmp_path / "surveys/room/open/walk.jsonl").open("ab") as journal:
        journal.write(b'{"topic": "aisl')
    assert [path.stat().st_mode & 0o077 for path in tmp_path.glob("surveys/room/open/walk.*")] == [0, 0]

    recorder = recorder_in(tmp_path)
    recorder.record(as_sensor_logger([scan_from("me", t + 1)], "android")[0])
    recorder.save("me", "walk")
    recorder.save("me", "walk")
    saved = tmp_path / "surveys/room/walk.jsonl.gz"
    assert [message.topic.rsplit("/")[-1] for message in read_recordings([saved])] == ["ME", "sw", "sensor-logger"]
    assert [path.stat().st_mode & 0o077 for path in saved.parent.glob("walk.*")] == [0, 0]
    assert len(load_survey(room(), [saved]).anchor_readings.rssi) == 8
    assert recorder_in(tmp_path).progress("me") is None
    with pytest.raises(InputError, match="called walk already"):
        recorder.start("me", "walk")


@pytest.mark.parametrize("name", ["", "../walk", "a.b", "a b", "x" * 61, "walk\n"])
def test_a_name_that_is_no_plain_file_name_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="A name has"):
        recorder_in(tmp_path).start("me", name)


def test_what_calibrate_could_not_use_is_refused_and_the_survey_stays_open(tmp_path):
    recorder, t = recorder_in(tmp_path), time.time()
    recorder.start("me", "walk")
    with pytest.raises(InputError, match="no floor '9'"):
        recorder.set_marks("me", Marks("walk", 1, [Mark(t, 0, 0, "9")]))
    with pytest.raises(InputError, match="outside the survey"):
        recorder.set_marks("me", Marks("walk", 1, [Mark(t - 600, 0, 0, "1")]))
    with pytest.raises(InputError, match="two marks"):
        recorder.save("me", "walk")
    recorder.set_marks("me", Marks("walk", 1, [Mark(t, 0, 0, "1")] * 2))
    with pytest.raises(InputError, match="Nothing has been heard"):
        recorder.save("me", "walk")
    with pytest.raises(InputError, match="not open"):
        recorder.discard("another", "walk")
    recorder.discard("me", "walk")
    assert not list(tmp_path.glob("surveys/room/open/*"))


def test_a_phone_link_is_valid_only_under_its_own_key_and_unaltered(tmp_path):
    grant = Grant("room", "a/b", "guide")
    token = PhoneLinks(tmp_path).token(grant)
    assert PhoneLinks(tmp_path).grant(token) == grant
    assert (tmp_path / "links.key").stat().st_mode & 0o077 == 0
    assert PhoneLinks(None).grant(token) is None
    for other in ("", "é", token[:-2], token[::-1], token[:30] + "AB"[token[30] == "A"] + token[31:]):
        assert PhoneLinks(tmp_path).grant(other) is None
    (tmp_path / "links.key").write_bytes(b"")
    with pytest.raises(InputError, match="ends every phone link"):
        PhoneLinks(tmp_path)


def test_phone_links_begin_with_the_url_that_is_given():
    listener, url = PhonePort("127.0.0.1", 0, "https://guide.example/shop").open()
    listener.close()
    assert url == "https://guide.example/shop/"
    with pytest.raises(InputError, match="--phone-url must look like"):
        PhonePort("127.0.0.1", 0, "guide.example").open()
