"""The four Grafana dashboards and their InfluxQL queries.

A dashboard variable enters a query only as an escaped regular expression, so no id can change the query's meaning.
"""

from aisleway.analytics_messages import ALERT_KINDS
from dashboards.grafana.panels import (
    METRES_PER_DEGREE,
    PLANS_URL,
    RAW,
    TOTALS,
    Json,
    Query,
    bars,
    dashboard,
    dots_on_plan,
    heat_on_plan,
    lines,
    stat,
    table,
    variable,
)

_SITE = '"site" =~ /^${site:regex}$/'
_FLOOR = '"floor" =~ /^${floor:regex}$/'
_PERIOD = "$timeFilter"
_PER_INTERVAL = "time($__interval)"
_COORDINATES = f'last("x") / {METRES_PER_DEGREE} AS "longitude", last("y") / {METRES_PER_DEGREE} AS "latitude"'
"""The columns that give a point's x and y as the longitude and latitude that Geomap needs."""
_MEAN_STAY = 'sum("stay_s") / sum("stays") AS "mean stay"'
_MEAN_WAIT = 'sum("dwell_s") / sum("visits") AS "mean wait"'
_WHOLE_SITE, _TILL = """"scope" = 'site'""", """"role" = 'till'"""
_TOTALS_MEASUREMENTS = ("footfall", "daily", "visits", "flow", "shelf", "heat")
"""The measurements that are in the totals database. All others are in the one with a retention period."""
_FAULT_KINDS = "offline|deaf|online|clock|silent|moved|misplaced|agrees|battery_low|battery_good|unplaced"
"""The kinds of event that the Fleet dashboard lists as faults and repairs, as a regular expression."""


def dashboards(plans_url: str = PLANS_URL) -> list[Json]:
    """Return the JSON of every dashboard. `plans_url` is where the browser finds the floor plans' GeoJSON files."""
    return [_store_now(plans_url), _behaviour(plans_url), _fleet(), _stores()]


def _select(columns: str, measurement: str, *conditions: str, by: str = "") -> Query:
    """Return a query for the selected site, on the data source that holds `measurement`. `by` is its GROUP BY."""
    text = f'SELECT {columns} FROM "{measurement}" WHERE {" AND ".join((_SITE, *conditions))}'
    grouping = f" GROUP BY {by}" + " fill(null)" * ("time(" in by) if by else ""
    return Query(TOTALS if measurement in _TOTALS_MEASUREMENTS else RAW, text + grouping)


def _latest(seconds: int) -> str:
    """Return a condition that selects the last `seconds` before now, whatever period the dashboard shows."""
    return f"time > now() - {seconds}s AND time <= now()"


def _site_variables(is_many: bool = False) -> list[Json]:
    return [variable("site", Query(RAW, 'SHOW TAG VALUES FROM "health" WITH KEY = "site"'), is_many=is_many)]


def _floor_variables() -> list[Json]:
    """Return the variables that choose a site and a floor, and a hidden one that names that floor's plan file."""
    values = 'SHOW TAG VALUES FROM "occupancy" WITH KEY = '
    return [
        *_site_variables(),
        variable("floor", Query(RAW, f'{values}"floor" WHERE {_SITE}')),
        variable("plan", Query(RAW, f'{values}"plan" WHERE {_SITE} AND {_FLOOR}'), is_hidden=True),
    ]


def _events(title: str, kinds: str, size: tuple[int, int]) -> Json:
    """Return a table of the latest events whose kind matches the regular expression `kinds`."""
    query = _select('"detail", "kind"', "event", f'"kind" =~ /^({kinds})$/', _PERIOD)
    query = query._replace(text=f"{query.text} ORDER BY time DESC LIMIT 200")
    return table(title, query, dict.fromkeys(("Time", "kind", "detail")), "Time", size)


def _dead_gateways() -> Json:
    query = _select('last("dead") AS "dead"', "anchor", _latest(120), by='"anchor"')
    return stat("Dead gateways", query, "dead", bad_from=1)


def _learning() -> list[Json]:
    """Return one row of figures on learning, and two charts of their history."""
    # Only the newest point is read, since last() would find the figures of a model that has been taken back.
    figures = '"coverage", "error_m" AS "now", "first_error_m" AS "first day", "changed" * 1000 AS "changed", "walks"'
    query = _select(figures, "learning", _latest(600))
    query = query._replace(text=f"{query.text} ORDER BY time DESC LIMIT 1")
    errors = 'last("error_m") AS "now", last("first_error_m") AS "first day"'
    coverage = 'last("coverage") AS "learned"'
    return [
        stat("Floor learned", query, "coverage", "percentunit", "lastNotNull"),
        stat("Estimated error now", query, "now", "lengthm", "lastNotNull"),
        stat("Estimated error on the first day", query, "first day", "lengthm", "lastNotNull", width=6),
        stat("Model last changed", query, "changed", "dateTimeFromNow", "lastNotNull", width=6),
        stat("Walks in the sample", query, "walks"),
        *(
            lines(title, _select(columns, "learning", _PERIOD, by=_PER_INTERVAL), unit=unit, interval="5m")
            for title, columns, unit in (
                ("Floor learned over time", coverage, "percentunit"),
                ("Estimated error over time", errors, "lengthm"),
            )
        ),
    ]


def _store_now(plans_url: str) -> Json:
    now, groups = _latest(20), ("shoppers", "trolleys", "staff")
    counts = ", ".join(f'last("{group}") AS "{group}"' for group in groups)
    means = ", ".join(f'mean("{group}") AS "{group}"' for group in groups)
    queue = 'last("length") AS "length", last("limit") AS "limit", last("wait_s") AS "wait"'
    queues = _select(queue, "queue", now, by='"zone"')
    zones = _select(counts, "occupancy", """"scope" = 'zone'""", now, by='"zone"')
    panels = [
        *(stat(group.capitalize(), _select(counts, "occupancy", _WHOLE_SITE, now), group) for group in groups),
        stat("Queuing", queues, "length"),
        stat("Longest queue", queues, "length", calc="max"),
        _dead_gateways(),
        dots_on_plan("Devices", _select(_COORDINATES, "position", _FLOOR, _latest(10), by='"device"'), plans_url),
        table("Zones", zones, dict.fromkeys(("zone", *groups)), "shoppers", (8, 16)),
        table("Queues", queues, {"zone": None, "length": None, "limit": None, "wait": "s"}, "length", (12, 8)),
        _events("Alerts", "|".join(ALERT_KINDS), (12, 8)),
        lines("In the store", _select(means, "occupancy", _WHOLE_SITE, _PERIOD, by=_PER_INTERVAL)),
        lines("Queue lengths", _select('max("length")', "queue", _PERIOD, by=f'{_PER_INTERVAL}, "zone"'), "$tag_zone"),
    ]
    return dashboard("now", "Store now", "1h", "5s", _floor_variables(), panels)


def _behaviour(plans_url: str) -> Json:
    visitors = 'sum("visitors") AS "visitors"'
    footfall = _select(f'{visitors}, {_MEAN_STAY}, max("peak") AS "peak"', "footfall", _PERIOD)
    tills = _select(f'sum("visits") AS "served", {_MEAN_WAIT}, max("peak") AS "peak"', "visits", _TILL, _PERIOD)
    dwell = 'sum("visits") AS "visits", sum("dwell_s") / sum("visits") AS "mean dwell", max("peak") AS "peak"'
    zones = _select(dwell, "visits", _PERIOD, by='"zone"')
    heat = _select(f'{_COORDINATES}, sum("shopper_s") AS "seconds"', "heat", _FLOOR, _PERIOD, by='"cell"')
    flows = _select('sum("moves") AS "moves"', "flow", _PERIOD, by='"origin", "goal"')
    stops = _select('sum("stops") AS "stops"', "shelf", _PERIOD, by='"shelf"')
    hours, days = (_select(visitors, of, _PERIOD, by=f'"{by}"') for of, by in (("footfall", "hour"), ("daily", "day")))
    panels = [
        stat("Visitors", footfall, "visitors"),
        stat("Mean stay", footfall, "mean stay", "s"),
        stat("Most at once", footfall, "peak"),
        stat("Served at tills", tills, "served"),
        stat("Mean wait", tills, "mean wait", "s"),
        stat("Longest queue", tills, "peak"),
        heat_on_plan("Where shoppers spend time", heat, plans_url, "seconds"),
        table("Zones", zones, {"zone": None, "visits": None, "mean dwell": "s", "peak": None}, "visits", (8, 16)),
        bars("Longest dwell", zones, "zone", "mean dwell", "s", top=12),
        table("Routes", flows, dict.fromkeys(("origin", "goal", "moves")), "moves"),
        bars("Most stops at shelves", stops, "shelf", "stops", top=12),
        bars("Busy hours, by the store's clock", hours, "hour", "visitors", size=(12, 8)),
        bars("Visitors by day", days, "day", "visitors", size=(12, 8)),
    ]
    return dashboard("behaviour", "Shopper behaviour", "7d", "5m", _floor_variables(), panels)


def _fleet() -> Json:
    state = 'last("dead") AS "dead", last("faults") AS "faults", last("quiet_s") AS "quiet", last("clock_s") AS "clock"'
    anchors = _select(state, "anchor", _latest(120), by='"anchor"')
    health = _select('last("devices") AS "devices", last("lag_s") AS "lag"', "health", _latest(60))
    batteries = _select('last("volts") AS "volts"', "vitals", _latest(3 * 3600), by='"anchor", "device"')
    outcomes = ("applied", "late", "duplicate", "ignored", "rejected")
    rates = ", ".join(f'non_negative_derivative(max("{outcome}"), 1s) AS "{outcome}"' for outcome in outcomes)
    by_anchor, overall = f'{_PER_INTERVAL}, "anchor"', """"scope" = 'global'"""

    def calibration(title: str, column: str, *conditions: str, by: str = _PER_INTERVAL, alias: str = "$col") -> Json:
        return lines(title, _select(column, "model", *conditions, _PERIOD, by=by), alias, interval="5m")

    # From log10(distance) = alpha × RSSI + beta.
    level, exponent = '0 - mean("beta") / mean("alpha") AS "dBm"', '-0.1 / mean("alpha") AS "exponent"'
    panels = [
        stat("Anchors", anchors, "dead", calc="count"),
        _dead_gateways(),
        stat("Longest quiet", anchors, "quiet", "s", "max", bad_from=180),
        stat("Lowest battery", batteries, "volts", "volt", "min"),
        stat("Devices tracked", health, "devices"),
        stat("Pipeline lag", health, "lag", "s", bad_from=5),
        table(
            "Anchors now",
            anchors,
            {"anchor": None, "dead": None, "faults": None, "quiet": "s", "clock": "s"},
            "dead",
            (12, 10),
        ),
        _events("Faults and repairs", _FAULT_KINDS, (12, 10)),
        *_learning(),
        lines(
            "Clocks, behind by",
            _select('mean("clock_offset_s")', "vitals", _PERIOD, by=by_anchor),
            "$tag_anchor",
            "s",
            "1m",
        ),
        table("Batteries", batteries, {"anchor": None, "device": None, "volts": None}, "volts", (12, 8)),
        calibration("Calibration: strength at 1 m", level, overall),
        calibration("Calibration: path-loss exponent", exponent, overall),
        calibration(
            "Each anchor's strength at 1 m", level, """"scope" = 'anchor'""", by=by_anchor, alias="$tag_anchor"
        ),
        lines("Lag over time", _select('max("lag_s") AS "lag"', "health", _PERIOD, by=_PER_INTERVAL), unit="s"),
        lines("Readings a second", _select(rates, "health", _PERIOD, by=_PER_INTERVAL)),
        lines("Devices over time", _select('max("devices") AS "devices"', "health", _PERIOD, by=_PER_INTERVAL)),
    ]
    return dashboard("fleet", "Fleet", "24h", "30s", _site_variables(), panels)


def _stores() -> Json:
    site = '"site"'
    footfall = _select(f'sum("visitors") AS "visitors", {_MEAN_STAY}', "footfall", _PERIOD, by=site)
    shoppers = _select('last("shoppers") AS "shoppers"', "occupancy", _WHOLE_SITE, _latest(20), by=site)
    panels = [
        bars("Visitors", footfall, "site", "visitors", top=30),
        bars("Mean stay", footfall, "site", "mean stay", "s", top=30),
        bars("Mean wait", _select(_MEAN_WAIT, "visits", _TILL, _PERIOD, by=site), "site", "mean wait", "s", top=30),
        lines(
            "Visitors over time",
            _select('sum("visitors")', "footfall", _PERIOD, by=f"{_PER_INTERVAL}, {site}"),
            "$tag_site",
            interval="1h",
        ),
        bars("Shoppers now", shoppers, "site", "shoppers", top=30, size=(12, 8)),
    ]
    return dashboard("stores", "Stores compared", "7d", "1m", _site_variables(is_many=True), panels)
