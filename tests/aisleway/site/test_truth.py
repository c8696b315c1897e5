"""Reading truth files: the accepted forms of times, and the errors for ambiguous values."""

import pytest

from aisleway.errors import InputError
from aisleway.site.folder import load_site
from aisleway.site.truth import load_truth


def read(folder, rows):
    (folder / "a.truth.csv").write_text(f"t;device;x;y\n{rows}\n")
    return load_truth(folder / "a.truth.csv", load_site(folder))


@pytest.mark.parametrize(
    "time",
    [
        "1700000000",
        "1700000000,0",
        "1700000000000",
        "1.700000000000000000e+09",
        "2023-11-14T22:13:20Z",
        "2023-11-14t22:13:20,000z",
        "2023-11-14 23:13:20",
        "2023/11/14 23:13:20",
    ],
)
def test_times_may_be_seconds_milliseconds_or_iso_in_the_sites_zone(folder, time):
    assert read(folder, f"{time};TAG;1;2") == [(1700000000, "tag", 1, 2, "1")]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("1,7E+09;a;1;1", "a spreadsheet has rounded"),
        ("45244,92593;a;1;1\n45244,92595;a;2;1", "a spreadsheet's date in days"),
        ("01/02/2024 10:00;a;1;1", "nor an ISO 8601 time; write times as"),
        ("2023-10-29 02:30:00;a;1;1", "when clocks change in Europe/Berlin"),
        ("1700000000000000000;a;1;1", "centuries away"),
        ("NaN;a;1;1", "'NaN' is not a time"),
        ("1;a;inf;1", "x is 'inf', which is not a number"),
        ("1;a;8000;1", "7990 m outside the plan"),
        ("1;a;1e300;1", "at most 100,000 from the origin"),
        ("1;1,12233E+11;1;1", "looks like a MAC"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_line(folder, rows, cause):
    with pytest.raises(InputError, match=rf"a\.truth\.csv:2: .*{cause}"):
        read(folder, rows)


def test_seconds_of_the_day_are_not_taken_for_a_spreadsheets_days(folder):
    assert [row.t for row in read(folder, "45244;a;1;1\n45244,5;a;2;1")] == [45244, 45244.5]
