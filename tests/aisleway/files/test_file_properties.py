"""Any bytes give a result or an InputError, and a file reads the same in every form that people save."""

import gzip
import json
import math
from dataclasses import replace

import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from aisleway.errors import InputError
from aisleway.files.recordings import read_recordings
from aisleway.site.folder import load_site, save_site
from aisleway.site.plan_file import load_plan
from aisleway.site.records import Anchor
from aisleway.site.truth import load_truth
from aisleway.site.warnings import site_warnings
from gateways.agent.device_list import load_device_list
from tests.aisleway.written_files import ANCHORS, PLAN, SITE, feature, plan, write_site

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)

FULL_SITE = f"""{SITE}    bearing: 12.5
    picture: {{file: a.png, width: 20}}
name: Café
model: survey.model
devices: [001122334466, cart-*]
origin: {{latitude: 52.5, longitude: 13.4}}
groups: {{staff: [a]}}
zones: [{{name: Food, role: till, limit: 3}}]
methods: {{knn: {{k: 3}}}}
privacy: {{pseudonyms: true, keep_positions_days: 7}}
version: 1
"""
SAMPLES = {
    "site.yaml": FULL_SITE,
    "anchors.csv": ANCHORS,
    "plan.geojson": PLAN,
    "a.truth.csv": "t,device,x,y,floor\n1700000000.5,a,1,2,1\n2023-11-14T23:13:22,a,3,4,1\n",
    "devices.csv": f"id,key\n001122334466,\nanna,{'0f' * 16}\n",
    "r.jsonl": '{"topic": "a", "payload": {"t": 5}}\n{"topic": "b", "payload": "x", "tst": "1970-01-01T00:00:06Z"}\n',
}
TRAPS = (
    *(bytes([byte]) for byte in b"\"'[]{},;:\t\n\r\0\\&*!-.#\x81\xff"),
    *(word.encode() for word in ("NaN", "1e999", "1e308", "null", "[]", "\\ud800", "\\Uffffffff", "9" * 400, "\ufeff")),
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("site")


@st.composite
def damaged(draw, data):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        data = (
            data[:start]
            + draw(st.sampled_from(TRAPS) | st.binary(max_size=2))
            + data[start + draw(st.integers(0, 4)) :]
        )
    return data


def numbers_in(folder, name):
    if name == "r.jsonl":
        return [message.arrival for message in read_recordings([folder / name])]
    if name == "devices.csv":
        return [len(key or b"") for key in load_device_list(folder / name).values()]
    site = load_site(folder)
    if name == "a.truth.csv":
        return [number for row in load_truth(folder / name, site) for number in (row.t, row.x, row.y)]
    assert all(site_warnings(site))
    save_site(site, folder / "copy")
    assert load_site(folder / "copy") == site
    corners = shapely.get_coordinates([feature.geometry for floor in site.floors for feature in floor.plan.features])
    return [*corners.flat, *(number for anchor in site.anchors for number in (anchor.x, anchor.y, anchor.z or 0))]


@pytest.mark.parametrize("name", SAMPLES)
@SEEDED
@given(data=st.data())
def test_any_bytes_give_finite_numbers_or_an_error_that_names_a_file(folder, name, data):
    sample = SAMPLES[name].encode()
    forms = damaged(sample) | damaged(SAMPLES[name].encode("utf-16")) | damaged(gzip.compress(sample, mtime=0))
    (write_site(folder) / name).write_bytes(data.draw(damaged(sample) | forms | st.binary()))
    try:
        outcome = all(map(math.isfinite, numbers_in(folder, name)))
    except InputError as error:
        outcome = error.path.parent == folder
    assert outcome


points = st.lists(st.integers(-9, 9) | st.floats(), min_size=2, max_size=3)
rings = st.lists(st.lists(st.integers(-9, 9), min_size=2, max_size=2), max_size=8)
nests = st.recursive(points | st.none() | st.text(max_size=2), lambda inner: st.lists(inner, max_size=4), max_leaves=8)


@SEEDED
@given(
    st.sampled_from([("outline", "Polygon"), ("zone", "MultiPolygon"), ("wall", "LineString"), ("aisle", "Point")]),
    nests | rings | st.lists(rings, max_size=3) | st.lists(st.lists(rings, max_size=2), max_size=2),
)
def test_any_coordinates_give_valid_shapes_or_an_error(folder, shape, coordinates):
    (folder / "plan.geojson").write_text(plan(feature(*shape, coordinates, name="n")))
    try:
        found = load_plan(folder / "plan.geojson")
        outcome = found.free_space.is_valid and all(feature.geometry.is_valid for feature in found.features)
    except InputError as error:
        outcome = error.line == 2
    assert outcome


@st.composite
def saved(draw, text):
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]))
    return text.replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n", " \n"]))).encode(encoding)


cases = st.sampled_from([str, str.upper, str.title])


@st.composite
def tables(draw, rows):
    """Draw the bytes of a CSV file of these rows, in any form that a spreadsheet might save."""
    columns = draw(st.permutations([*rows[0], "note"]))
    separator, point, case = draw(st.sampled_from(",;\t|")), draw(st.sampled_from(".,")), draw(cases)
    space, is_quoted = draw(st.sampled_from(["", " "])), draw(st.booleans())

    def cell(value):
        text = repr(value).replace(".", point) if isinstance(value, float) else case(value)
        return f'{space}"{text}"' if is_quoted or separator in text else f"{space}{text}{space}"

    lines = [separator.join(map(cell, columns))]
    for row in rows:
        lines += [
            separator.join(cell(row.get(column, "a, b")) for column in columns),
            *[separator * 2] * draw(st.integers(0, 1)),
        ]
    return draw(saved(draw(st.sampled_from(["", "Our list, März\n\n", f"sep={separator}\n"])) + "\n".join(lines)))


places = st.integers(0, 1000).map(lambda centimetres: centimetres / 100)
macs = st.integers(0, 10**12 - 1).map("{:012}".format)
floors = st.sampled_from(["1", 1.0])


def with_colons(mac):
    return bytes.fromhex(mac).hex(":")


@SEEDED
@given(st.data(), macs, places, places, floors)
def test_anchors_read_the_same_in_any_form(folder, data, mac, x, y, floor):
    rows = [
        {"id": mac, "x": x, "y": y, "floor": floor, "aliases": "tür b"},
        {"id": "c", "x": y, "y": x, "floor": "1", "aliases": ""},
    ]
    (write_site(folder) / "anchors.csv").write_bytes(data.draw(tables(rows)))
    assert load_site(folder).anchors == (
        Anchor(with_colons(mac), x, y, "1", None, ("tür", "b")),
        Anchor("c", y, x, "1"),
    )


@SEEDED
@given(st.data(), st.sampled_from([1700000000.5, "1700000000500", "2023-11-14T23:13:20.5"]), places, floors)
def test_a_truth_reads_the_same_in_any_form(folder, data, t, x, floor):
    (folder / "t.csv").write_bytes(data.draw(tables([{"t": t, "device": "zoë", "x": x, "y": 2.5, "floor": floor}])))
    assert load_truth(folder / "t.csv", load_site(write_site(folder))) == [(1700000000.5, "zoë", x, 2.5, "1")]


@SEEDED
@given(st.data(), macs)
def test_a_device_list_reads_the_same_in_any_form(folder, data, mac):
    (folder / "d.csv").write_bytes(data.draw(tables([{"id": mac, "key": ""}, {"id": "zoë", "key": "0f" * 16}])))
    assert load_device_list(folder / "d.csv") == {with_colons(mac): None, "zoë": b"\x0f" * 16}


@SEEDED
@given(st.data(), cases, st.sampled_from(["  ", "\t", "\xa0\xa0"]), st.sampled_from(["12.5", "12,5"]))
def test_a_site_and_its_plan_read_the_same_in_any_form(folder, data, case, indent, bearing):
    expected = load_site(write_site(folder))
    text = f"{SITE}    bearing: {bearing}\nname: Café\n".replace("  ", indent)
    drawn = PLAN
    for word in (
        "timezone: Europe/Berlin",
        "floors",
        "bearing",
        "features",
        "properties",
        "kind",
        "outline",
        "Polygon",
    ):
        text, drawn = text.replace(word, case(word)), drawn.replace(word, case(word))
    (folder / "site.yaml").write_bytes(data.draw(saved(text)))
    (folder / "plan.geojson").write_bytes(data.draw(saved(drawn)))
    assert load_site(folder) == replace(expected, name="Café", floors=(replace(expected.floors[0], bearing=12.5),))


@SEEDED
@given(st.data(), cases, st.sampled_from(["", "Monday\n"]), st.sampled_from([1, 1000]), st.booleans())
def test_a_recording_reads_the_same_in_any_form(folder, data, case, title, unit, is_gzipped):
    times = [1700000000.5, 1700000001.0]
    lines = [{case("topic"): "tür", case("payload"): {"id": "zoë"}, case("tst"): t * unit} for t in times]
    content = data.draw(saved(title + "".join(json.dumps(line, ensure_ascii=False) + "\n" for line in lines)))
    (folder / "r").write_bytes(gzip.compress(content) if is_gzipped else content)
    read = [
        (message.topic, json.loads(message.payload), message.arrival) for message in read_recordings([folder / "r"])
    ]
    assert read == [("tür", {"id": "zoë"}, t) for t in times]
