"""A small site, and a phone that stands in it."""

import math

from shapely import box

from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Anchor, Floor, Site

CORNERS = {"sw": (0, 0), "se": (12, 0), "ne": (12, 12), "nw": (0, 12)}


def room(site_id="room"):
    plan = Plan((Feature("outline", box(0, 0, 12, 12)), Feature("zone", box(0, 0, 6, 12), "West")))
    anchors = tuple(Anchor(name, x, y, "1") for name, (x, y) in CORNERS.items())
    return Site(site_id, (Floor("1", plan),), anchors)


def scan(t, x=2.0, y=2.0):
    """Return the scan of a phone at that place, with free-space path loss."""
    distances = {name: math.hypot(x - ax, y - ay, 1.0) for name, (ax, ay) in CORNERS.items()}
    return {"t": t, "readings": [{"id": name, "rssi": -59 - 20 * math.log10(d)} for name, d in distances.items()]}
