"""Reading recordings: arrival times, merging, and files that are damaged or concatenated."""

import gzip
import json

import pytest

from aisleway.errors import InputError
from aisleway.files import recording_lines
from aisleway.files.recordings import read_recordings, recording_line
from aisleway.messages import Message


def lines(times):
    return "".join(json.dumps({"topic": "a", "payload": {"t": t}}) + "\n" for t in times)


def arrivals(tmp_path, *contents):
    paths = [tmp_path / f"{number}.jsonl" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return [message.arrival for message in read_recordings(paths)]


@pytest.mark.parametrize(
    "tst", [1700000000.5, 1700000000500, "2023-11-14T22:13:20.5Z", "2023-11-14T23:13:20.500000Z+0100"]
)
def test_the_arrival_is_read_in_every_form_and_an_offset_beats_z(tmp_path, tst):
    assert arrivals(tmp_path, json.dumps({"topic": "a", "payload": {"t": 5}, "tst": tst})) == [1700000000.5]


def test_recordings_are_merged_by_arrival_whether_gzipped_or_utf16(tmp_path):
    assert arrivals(tmp_path, gzip.compress(lines([1, 4]).encode()), lines([2, 3]).encode("utf-16")) == [1, 2, 3, 4]


@pytest.mark.parametrize("wrong", [3, 4e9])
def test_one_wrong_clock_does_not_move_the_arrivals(tmp_path, wrong):
    assert arrivals(tmp_path, lines([1000, 1001, wrong, 1002, 1003])) == [1000, 1001, 1001, 1002, 1003]


def test_a_real_gap_is_kept(tmp_path):
    assert arrivals(tmp_path, lines([1000, 9000, 9001])) == [1000, 9000, 9001]


def test_a_recording_that_goes_back_in_time_says_where(tmp_path, caplog):
    arrivals(tmp_path, lines([*range(9000, 9020), *range(1000, 1020)]))
    assert "0.jsonl:21: time goes back" in caplog.text


def test_a_recording_cut_off_mid_line_is_read_up_to_there(tmp_path, caplog):
    assert arrivals(tmp_path, lines([1, 2, 3])[:-9]) == [1, 2]
    assert "0.jsonl:3: skipped" in caplog.text


def test_a_gzip_that_was_cut_off_is_read_up_to_there(tmp_path, caplog):
    assert arrivals(tmp_path, gzip.compress(lines([1, 2, 3]).encode())[:-6]) == [1, 2, 3]
    assert "cut off" in caplog.text


@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_lines_keep_their_numbers_wherever_a_block_ends(tmp_path, caplog, monkeypatch, end):
    for size in range(1, 9):
        monkeypatch.setattr(recording_lines, "_BLOCK_BYTES", size)
        assert arrivals(tmp_path, (lines([1, 2]) + "cut\n" + lines([3])).replace("\n", end)) == [1, 2, 3]
    assert caplog.text.count("0.jsonl:3: skipped") == len(caplog.records) == 8


def test_files_that_were_joined_lose_no_line_at_the_seam(tmp_path):
    assert arrivals(tmp_path, lines([1]).encode() + b"\x1a" + lines([2]).encode("utf-8-sig") + b"\0" * 99) == [1, 2]


@pytest.mark.parametrize("wrong", [float("nan"), float("inf"), "nan", 1e300, 1.7e18])
def test_an_impossible_time_in_the_last_line_is_no_arrival(tmp_path, caplog, wrong):
    assert arrivals(tmp_path, lines([1000, wrong])) == [1000, 1000]
    last = json.dumps({"topic": "a", "payload": {}, "tst": wrong})
    assert set(arrivals(tmp_path, lines([1000]) + last)) == {1000}


def test_a_huge_line_costs_only_itself_and_is_refused_as_the_first(tmp_path, caplog):
    huge = "x" * (33 << 20) + "\n"
    assert arrivals(tmp_path, lines([1]) + huge + lines([2])) == [1, 2]
    assert "0.jsonl:2: skipped: the line is longer than 32 MiB" in caplog.text
    with pytest.raises(InputError, match=r"jsonl:1: is not a recording.*longer than 32 MiB"):
        arrivals(tmp_path, huge + lines([2]))


@pytest.mark.parametrize("payload", [b'{"t": 1, "a": [1, 2]}', b"$GPRP,C1A2", b'{"broken', b'"quoted"', b""])
def test_a_message_survives_its_recording(tmp_path, payload):
    (tmp_path / "r").write_bytes(recording_line(Message("a/b", payload, 7.25, True)))
    (message,) = read_recordings([tmp_path / "r"])
    assert message._replace(payload=message.payload.replace(b" ", b"")) == ("a/b", payload.replace(b" ", b""), 7.25, 1)
