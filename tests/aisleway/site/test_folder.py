"""Loading and saving a site's folder, and the errors for bad files."""

import numpy as np
import pytest

from aisleway.errors import InputError
from aisleway.site.folder import load_site, save_site
from aisleway.site.plan import Plan
from aisleway.site.records import Anchor, Floor, Privacy, Site
from dashboards.drafts import draft_of, save_draft
from tests.aisleway.written_files import ANCHORS, PLAN, SITE, feature, plan, square


@pytest.mark.parametrize(
    "saved",
    [
        ANCHORS.encode(),
        ANCHORS.encode("utf-8-sig"),
        ANCHORS.encode("utf-16"),
        ANCHORS.encode("cp1252"),
        ANCHORS.replace("\n", "\r\n").encode(),
        ANCHORS.replace(",", ";").replace(".", ",").encode(),
        ANCHORS.replace(",", "\t").encode(),
        ANCHORS.replace(",1,", ",1.0,").encode(),
        ("Our gateways\n\n" + ANCHORS.replace("id,x,y", " ID , X ,Y") + ",,,,,\n").encode(),
        "y,x,id,aliases,z,note\n2,1.5,Tür,001122334455 door,2.5,by the door\n9,8,gw-2\n".encode(),
    ],
)
def test_anchors_read_the_same_however_they_were_saved(folder, saved):
    (folder / "anchors.csv").write_bytes(saved)
    expected = (Anchor("tür", 1.5, 2, "1", 2.5, ("00:11:22:33:44:55", "door")), Anchor("gw-2", 8, 9, "1"))
    assert load_site(folder).anchors == expected


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "site.yaml",
            SITE.replace("anchors:", "ankors:"),
            "site.yaml:3: unknown key 'ankors'; did you mean 'anchors'?",
        ),
        (
            "site.yaml",
            SITE.replace("Berlin", "Berlim"),
            "site.yaml:2: unknown timezone 'Europe/Berlim'; did you mean 'Europe/Berlin'?",
        ),
        ("site.yaml", SITE.replace("plan.geo", "plam.geo"), "site.yaml:6: plan names"),
        ("site.yaml", SITE + "  - id: 1.0\n", "site.yaml:7: the floor '1' appears twice"),
        ("site.yaml", SITE + "\tname: x\n", "site.yaml:7: is not YAML"),
        (
            "anchors.csv",
            ANCHORS.replace("floor", "flor"),
            "anchors.csv:1: unknown column 'flor'; did you mean 'floor'?",
        ),
        ("anchors.csv", ANCHORS + 'c,1,1,,1,"big\nd,2,2\n', "anchors.csv:4: is not CSV: a quotation mark is never"),
        ("anchors.csv", ANCHORS + "c,1,-inf\n", "anchors.csv:4: y is '-inf', which is not a number"),
        ("anchors.csv", ANCHORS + "c,1,1,2500\n", "anchors.csv:4: z is 2500; it is the height"),
        ("anchors.csv", ANCHORS + "112233445566.00,1,1\n", "anchors.csv:4: '112233445566.00' looks like a MAC"),
        (
            "plan.geojson",
            plan(square("outline", float("nan"), 9)),
            "plan.geojson:2: feature 1 has a coordinate that is",
        ),
        ("plan.geojson", PLAN.replace("10", "1e999"), "plan.geojson:2: feature 1 has a coordinate that is not"),
        ("plan.geojson", plan(square("outline", 5_700_000, 5_700_050)), "plan.geojson:2: lies 5700 km from its origin"),
        (
            "plan.geojson",
            plan(square("outline", 0, 9), feature("wall", "LineString", [[0, 0], [0, 9000]])),
            "geojson:3: is 9000 units across",
        ),
        ("site.yaml", SITE + "version: 2\n", "site.yaml:7: the site has version 2"),
        ("site.yaml", "id: shop\n", "site.yaml:1: the site has no `floors`"),
        ("site.yaml", SITE + "privacy: {keep_positions_days: 0}", "site.yaml:7: keep_positions_days is 0, and must"),
        ("site.yaml", SITE + "privacy: {pseudonym: true}", "site.yaml:7: unknown key 'pseudonym'; did you mean"),
        ("site.yaml", SITE + "version: 2\nnew_key: 1\n", "site.yaml:7: the site has version 2"),
        ("site.yaml", SITE + "    bearing: .nan\n", "site.yaml:7: bearing is '.nan', which is not a number"),
        ("site.yaml", SITE + "low_battery_volts: inf\n", "site.yaml:7: low_battery_volts is 'inf', which is not a"),
        ("site.yaml", SITE + "devices: [1.12233E+11]\n", "site.yaml:7: '1.12233E+11' looks like a MAC"),
        ("site.yaml", SITE + "encoding: rot13\n", "site.yaml:7: unknown encoding 'rot13'; expected one of cp1250"),
        ("site.yaml", SITE + 'name: "\\ud800"\n', "site.yaml:7: '\\ud800' holds half of a character"),
        ("site.yaml", SITE + "name: a\x07\n", "site.yaml:7: holds the control character"),
        ("site.yaml", SITE + f"model: {'m' * 300}\n", "site.yaml:7: model names a file that cannot be read"),
        ("site.yaml", SITE.replace("Shop", ".."), "site.yaml:1: id must be more than dots"),
        ("site.yaml", SITE.replace("Shop", "店" * 23), "site.yaml:1: id is too long for a file's name"),
        ("site.yaml", "", "site.yaml:1: is empty"),
        ("anchors.csv", ANCHORS + "DOOR,1,1,1,1\n", "anchors.csv:4: 'door' is already the id or an alias"),
        ("anchors.csv", ANCHORS + "c,one,1\n", "anchors.csv:4: x is 'one', which is not a number"),
        ("anchors.csv", ANCHORS + "c,nan,1\n", "anchors.csv:4: x is 'nan', which is not a number"),
        ("anchors.csv", ANCHORS + "c,1,1,1,2\n", "anchors.csv:4: the site has no floor '2'"),
        ("anchors.csv", ANCHORS + "c,1500,1\n", "anchors.csv:4: c is 1490 m outside"),
        ("anchors.csv", ANCHORS + "1.12233E+11,1,1\n", "anchors.csv:4: '1.12233E+11' looks like a MAC"),
        ("anchors.csv", "id,x,y\nc,1,5,2,5\n", "anchors.csv:2: has 5 values for 3 columns"),
        ("anchors.csv", "name,x,y\n", "anchors.csv:1: the header lacks id"),
        ("plan.geojson", plan(square("outline", 0, 10), square("obstacel", 1, 2)), "plan.geojson:3: feature 2 has"),
        ("plan.geojson", plan(square("zone", 0, 10)), "plan.geojson:2: feature 1 is a zone with no `name`"),
        ("plan.geojson", plan(square("wall", 0, 10)), "the kind 'wall' needs a line"),
        ("plan.geojson", plan(square("outline", 0, 40_000)), "looks like millimetres"),
        ("plan.geojson", plan(square("outline", 52.5, 52.501)), "looks like degrees"),
        ("plan.geojson", '{\n"features": [,]}', "plan.geojson:2: is not JSON"),
    ],
)
def test_a_bad_file_is_named_with_its_line_and_cause(folder, name, text, message):
    (folder / name).write_text(text)
    with pytest.raises(InputError) as error:
        load_site(folder)
    assert message in str(error.value)


def test_a_self_crossing_polygon_is_repaired_with_a_warning(folder, caplog):
    bow_tie = square("outline", 0, 10)
    bow_tie["geometry"]["coordinates"] = [[[0, 0], [10, 10], [10, 0], [0, 10], [0, 0]]]
    (folder / "plan.geojson").write_text(plan(bow_tie))
    assert load_site(folder).floors[0].plan.outline.area == 50
    assert "plan.geojson:2: feature 1 was repaired" in caplog.text


def test_a_point_is_in_the_smallest_zone_that_holds_it(folder):
    along = np.array([1.5, 5, 9])
    assert load_site(folder).floors[0].plan.smallest_zones(along, along) == ["Bread", "Food", None]


def test_devices_are_matched_in_their_normalized_spelling(folder):
    (folder / "site.yaml").write_text(SITE + "devices: [001122334466, 10:20:30:40:50:59, Cart-*]\n")
    site = load_site(folder)
    assert all(map(site.admits, ("00:11:22:33:44:66", "10:20:30:40:50:59", "cart-7")))
    assert not site.admits("cart")


def test_a_saved_site_loads_as_itself(folder, tmp_path):
    site = load_site(folder)
    save_site(site, tmp_path / "copy")
    assert load_site(tmp_path / "copy") == site


def test_privacy_has_defaults_and_survives_the_pages_editor(folder):
    assert load_site(folder).privacy == Privacy(pseudonyms=False, keep_positions_days=30)
    (folder / "site.yaml").write_text(SITE + "privacy:\n  pseudonyms: yes\n  keep_positions_days: 0.5\n")
    saved, _ = save_draft(draft_of(load_site(folder)), folder, lambda site: None)
    assert saved.privacy == Privacy(pseudonyms=True, keep_positions_days=0.5)


@pytest.mark.parametrize("floor", ["1", '"1"', "1.0", "1,0"])
def test_a_floor_is_one_floor_however_its_number_is_written(folder, floor):
    (folder / "site.yaml").write_text(SITE.replace("id: 1", f"id: {floor}"))
    site = load_site(folder)
    assert [site.floors[0].id, *(anchor.floor for anchor in site.anchors)] == ["1", "1", "1"]


def test_a_mac_that_may_have_lost_its_zeros_is_kept_with_a_warning(folder, caplog):
    (folder / "anchors.csv").write_text("id,x,y\n1122334455,1,1\n")
    assert load_site(folder).anchors[0].id == "1122334455"
    assert "anchors.csv:2: '1122334455' may be a MAC" in caplog.text
    assert "write 00:11:22:33:44:55" in caplog.text


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,0,0\nb,12000,0\nc,0,8000", ":3: b is 12000 units from a; .* millimetres"),
        ("a,13.4050,52.52\nb,13.4053,52.52\nc,13.4050,52.5202", ":2: .* degrees"),
    ],
)
def test_anchors_in_a_wrong_unit_are_noticed_with_no_plan(folder, rows, message):
    (folder / "plan.geojson").write_text(plan())
    (folder / "anchors.csv").write_text(f"id,x,y\n{rows}")
    with pytest.raises(InputError, match=message):
        load_site(folder)


def test_a_zone_is_found_whatever_its_case_and_the_form_of_its_accents(folder):
    (folder / "plan.geojson").write_bytes(PLAN.replace("Bread", "Ka\u0308se").encode())
    (folder / "site.yaml").write_bytes((SITE + "zones: [{name: KÄSE, role: till}]").encode())
    assert load_site(folder).tills == {"Käse"}


def test_a_collection_of_polygons_is_one_feature(folder):
    parts = [square("zone", 0, 2)["geometry"], square("zone", 5, 8)["geometry"]]
    zone = square("zone", 0, 1, name="Two") | {"geometry": {"type": "GeometryCollection", "geometries": parts}}
    (folder / "plan.geojson").write_text(plan(zone))
    assert load_site(folder).floors[0].plan.zones["Two"].area == 4 + 9


@pytest.mark.parametrize("name", ["../../up", "/etc/x", "a\\b:c", "null", "=1+1", "~", "# [x]", "店"])
def test_ids_stay_text_and_never_name_a_file_when_a_site_is_saved(tmp_path, name):
    site = Site(name, (Floor(name, Plan()),), (Anchor(name, 1, 2, name),), name=name)
    save_site(site, tmp_path / "a" / "b")
    written = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")}
    assert written == {"a/b/site.yaml", "a/b/anchors.csv", "a/b/floor-1.geojson"}
    assert load_site(tmp_path / "a" / "b") == site
