import json

import numpy as np
import pytest

from aisleway.errors import InputError
from aisleway.site import Anchor, Privacy
from aisleway.site_files import load_site, save_site
from aisleway.truth import load_truth
from dashboards.drafts import draft_of, save_draft

SITE = "id: Shop\ntimezone: Europe/Berlin\nanchors: anchors.csv\nfloors:\n  - id: 1\n    plan: plan.geojson\n"
ANCHORS = "id,x,y,z,floor,aliases\nTür,1.5,2,2.5,1,001122334455 door\ngw-2,8,9,,1,\n"


def square(kind, low, high, **properties):
    ring = [[low, low], [high, low], [high, high], [low, high], [low, low]]
    return {"properties": {"kind": kind, **properties}, "geometry": {"type": "Polygon", "coordinates": [ring]}}


def plan(*features):
    return '{"type": "FeatureCollection", "features": [\n' + ",\n".join(map(json.dumps, features)) + "]}"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "site.yaml").write_text(SITE)
    (tmp_path / "anchors.csv").write_text(ANCHORS)
    zones = (square("zone", 0, 8, name="Food"), square("zone", 1, 2, name="Bread"))
    (tmp_path / "plan.geojson").write_text(plan(square("outline", 0, 10), *zones))
    return tmp_path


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
        ("site.yaml", SITE.replace("Berlin", "Berlim"), "site.yaml:2: unknown timezone"),
        ("site.yaml", SITE.replace("plan.geo", "plam.geo"), "site.yaml:6: plan names"),
        ("site.yaml", SITE + "  - id: 1.0\n", "site.yaml:7: the floor '1' appears twice"),
        ("site.yaml", SITE + "\tname: x\n", "site.yaml:7: is not YAML"),
        ("site.yaml", SITE + "version: 2\n", "site.yaml:7: the site has version 2"),
        ("site.yaml", "id: shop\n", "site.yaml:1: the site has no `floors`"),
        ("site.yaml", SITE + "privacy: {keep_positions_days: 0}", "site.yaml:7: keep_positions_days is 0, and must"),
        ("site.yaml", SITE + "privacy: {pseudonym: true}", "site.yaml:7: unknown key 'pseudonym'; did you mean"),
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


def test_devices_are_matched_in_their_one_spelling(folder):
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


@pytest.mark.parametrize("time", ["1700000000", "1700000000000", "2023-11-14T22:13:20Z", "2023-11-14 23:13:20"])
def test_truth_times_may_be_seconds_milliseconds_or_iso_in_the_sites_zone(folder, time):
    (folder / "a.truth.csv").write_text(f"t,device,x,y,floor\n{time},TAG,1,2,1\n")
    assert load_truth(folder / "a.truth.csv", load_site(folder)) == [(1700000000, "tag", 1, 2, "1")]
