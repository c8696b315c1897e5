"""The files of a small site as a person would write them, and functions that build plans."""

import json

SITE = "id: Shop\ntimezone: Europe/Berlin\nanchors: anchors.csv\nfloors:\n  - id: 1\n    plan: plan.geojson\n"
ANCHORS = "id,x,y,z,floor,aliases\nTür,1.5,2,2.5,1,001122334455 door\ngw-2,8,9,,1,\n"


def feature(kind, shape, coordinates, **properties):
    return {"properties": {"kind": kind, **properties}, "geometry": {"type": shape, "coordinates": coordinates}}


def square(kind, low, high, **properties):
    return feature(kind, "Polygon", [[[low, low], [high, low], [high, high], [low, high], [low, low]]], **properties)


def plan(*features):
    lines = (json.dumps(feature, ensure_ascii=False) for feature in features)
    return '{"type": "FeatureCollection", "features": [\n' + ",\n".join(lines) + "]}"


PLAN = plan(square("outline", 0, 10), square("zone", 0, 8, name="Food"), square("zone", 1, 2, name="Bread"))


def write_site(folder):
    for name, text in (("site.yaml", SITE), ("anchors.csv", ANCHORS), ("plan.geojson", PLAN)):
        (folder / name).write_text(text, encoding="utf-8")
    return folder
