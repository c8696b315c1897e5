"""A small made-up shop and its totals, with names that would do harm if they were read as HTML or as a formula."""

from shapely import box

from aisleway.analytics_messages import Totals, ZoneTotals
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Anchor, Floor, Site, ZoneRule

MARKUP = '<img src="x" onerror="throw 1">'
FORMULA = '=1+1,"Çay"'
PLAN = Plan(
    (
        Feature("outline", box(0, 0, 40, 20)),
        Feature("zone", box(0, 10, 20, 20), MARKUP),
        Feature("zone", box(20, 10, 40, 20), "Nobody's"),
        Feature("zone", box(28, 0, 34, 8), FORMULA),
    )
)
SHOP = Site(
    "shop",
    (Floor("1", PLAN),),
    (Anchor("door", 1, 1, "1"), Anchor("back", 39, 19, "1")),
    name="Shop",
    groups=(("trolley", ("cart-*",)),),
    zone_rules=(ZoneRule(FORMULA, "till", 3),),
)


def quarter(t):
    """Return the shop's totals for the quarter of an hour that begins at `t`."""
    zones = {MARKUP: ZoneTotals(9, 405, 400, 4), FORMULA: ZoneTotals(10, 900, 880, 5)}
    heat = {"1": [(5.0, 11.0, 600), (31.0, 5.0, 10)]}
    return Totals(
        t, t + 900, "", 0, 12, 10, 3000, 3100, 7, zones, [FORMULA], [(MARKUP, FORMULA, 8)], {MARKUP: 3}, 2, heat
    )
