"""A file that exceeds a limit on size or complexity is refused, with a message that gives the limit."""

import math
import os

import pytest

from aisleway.errors import InputError
from aisleway.site.folder import load_site
from aisleway.site.truth import load_truth
from gateways.agent.device_list import load_device_list
from tests.aisleway.written_files import SITE, feature, plan, square


def alias_bomb():
    return "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}]\n" for i in range(60))


def star(corners):
    """Return a star-shaped outline in which each edge crosses nearly all the others."""
    turns = (2 * math.pi * i * (corners // 2) / corners for i in range(corners))
    return feature("outline", "Polygon", [[[9 * math.cos(turn), 9 * math.sin(turn)] for turn in turns]])


def collection(depth):
    geometry = square("outline", 0, 9)["geometry"]
    for _ in range(depth):
        geometry = {"type": "GeometryCollection", "geometries": [geometry]}
    return {"properties": {"kind": "outline"}, "geometry": geometry}


def wall(vertices):
    return feature("wall", "LineString", [[0, 0], [5, 5]] * (vertices // 2))


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("site.yaml", alias_bomb, "site.yaml:10: holds more than 100,000 values"),
        ("site.yaml", lambda: SITE + "devices: &a [*a]", "site.yaml:7: holds more than 100,000 values"),
        ("site.yaml", lambda: SITE + "devices: " + "[" * 500, "site.yaml:7: is nested more than 20 deep"),
        (
            "site.yaml",
            lambda: SITE + "".join(f"  - id: f{i}\n" for i in range(200)),
            ":206: a site can have at most 200",
        ),
        ("anchors.csv", lambda: "id,x,y\n" + "".join(f"a{i},1,1\n" for i in range(10_001)), ":10002: a site can have"),
        ("plan.geojson", lambda: plan(*[{}] * 20_001), "has 20,001 features, and a plan can have at most 20,000"),
        ("plan.geojson", lambda: plan(wall(200_002)), ":2: feature 1 has more than 200,000 vertices"),
        ("plan.geojson", lambda: plan(wall(100_002), wall(100_000)), ":3: has more than 200,000 vertices"),
        ("plan.geojson", lambda: plan(star(2001)), ":2: feature 1 crosses itself over 1,000 times"),
        ("plan.geojson", lambda: plan(feature("wall", "LineString", [[[[[1]]]]])), "nested more than 4 deep"),
        ("plan.geojson", lambda: plan(collection(2)), ":2: feature 1 has no usable geometry"),
        ("plan.geojson", lambda: "[" * 100_000, "is nested too deeply"),
        ("plan.geojson", lambda: "1" * 5000, "a number with thousands of digits"),
        ("plan.geojson", lambda: plan(square("zone", 0, 9, name="n" * 201)), "at most 200 characters"),
    ],
)
def test_a_file_past_a_limit_is_refused_with_the_limit(folder, name, make, message):
    (folder / name).write_text(make())
    with pytest.raises(InputError, match=message):
        load_site(folder)


@pytest.mark.parametrize(
    ("name", "mib"), [("site.yaml", 2), ("anchors.csv", 8), ("plan.geojson", 32), ("truth", 256), ("devices", 8)]
)
def test_a_huge_file_is_refused_by_its_size(folder, name, mib):
    (folder / name).touch()
    os.truncate(folder / name, (mib << 20) + 1)
    read = load_device_list if name == "devices" else lambda path: load_truth(path, load_site(folder))
    with pytest.raises(InputError, match=f"{name}: is larger than {mib} MiB"):
        read(folder / name)


def test_a_huge_value_makes_no_huge_message(folder):
    (folder / "anchors.csv").write_text(f"id,x,y\na,{'x' * 100_000},1")
    with pytest.raises(InputError, match=r"anchors.csv:2: x is 'x{1,500} \.\.\. x{1,500}', which is not a number"):
        load_site(folder)
