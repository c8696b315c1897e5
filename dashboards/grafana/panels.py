"""Builders for the JSON of Grafana's core panels, each with one InfluxQL query, and of the dashboard around them.

A panel's `size` is its width and height in the units of Grafana's grid.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Json = dict[str, Any]

RAW, TOTALS = ({"type": "influxdb", "uid": uid} for uid in ("aisleway", "aisleway-totals"))
"""References to the data sources: the database with a retention period, and the one that keeps totals for ever."""
PLANS_URL = "public/maps/aisleway"
"""The default URL, relative to Grafana's own, from which browsers load the floor plans."""
METRES_PER_DEGREE = 111_319.49
"""The length of a degree at the equator, which converts a plan's metres to the degrees that Geomap needs.

Every plan is placed at 0°, 0°, where the map has the same scale in both directions.
"""

_GRID_WIDTH = 24
_LEGEND = {"displayMode": "list", "placement": "bottom", "showLegend": True, "calcs": []}
_TOOLTIP = {"mode": "single", "sort": "none"}
_PLAN_COLOURS = {"zone": ("#5794f2", 0.08), "obstacle": ("#8e99ad", 0.6), "outline": ("#8e99ad", 0.1)}


class Query(NamedTuple):
    """An InfluxQL query and the data source that it runs on."""

    source: Mapping[str, str]
    text: str

    def target(self, form: str = "table") -> Json:
        """Return the query as a panel's target, with `form` as Grafana's result format."""
        return {"refId": "A", "datasource": self.source, "query": self.text, "rawQuery": True, "resultFormat": form}


def stat(
    title: str, query: Query, column: str, unit: str = "locale", calc: str = "sum", bad_from: int = 0, width: int = 4
) -> Json:
    """Return a panel that shows one number: `column` reduced over all rows by `calc`.

    The number turns red from `bad_from` upwards, or never if that is 0.
    """
    options = {
        "reduceOptions": {"calcs": [calc], "fields": column, "values": False},
        "graphMode": "none",
        "colorMode": "value",
        "justifyMode": "auto",
        "textMode": "value",
        "wideLayout": True,
        "showPercentChange": False,
        "percentChangeColorMode": "standard",
        "orientation": "auto",
    }
    # An empty store writes no points, so a missing count is 0. A missing value that could be bad is shown as unknown.
    defaults = {"unit": unit, "noValue": "0" if unit == "locale" and not bad_from else "–"} | _red_threshold(bad_from)
    return _panel("stat", title, query, options, defaults, (width, 4))


def table(
    title: str, query: Query, columns: Mapping[str, str | None], sort_by: str, size: tuple[int, int] = (8, 10)
) -> Json:
    """Return a table panel, sorted by `sort_by` with the largest first.

    `columns` maps the names of the columns to show, in order, to their units.
    """
    options = {"frameIndex": 0, "showHeader": True, "sortBy": [{"displayName": sort_by, "desc": True}]}
    arrangement = {
        "indexByName": {name: i for i, name in enumerate(columns)},
        "renameByName": {name: f"{name}, {unit}" for name, unit in columns.items() if unit},
    }
    steps = [_keep_columns(*columns), {"id": "organize", "options": arrangement}]
    return _panel("table", title, query, options, {}, size) | {"transformations": steps}


def bars(
    title: str,
    query: Query,
    label: str,
    column: str,
    unit: str = "locale",
    top: int = 0,
    size: tuple[int, int] = (8, 10),
) -> Json:
    """Return a bar chart of `column`, with each bar named by the column `label`.

    The bars are vertical and in the query's order. With `top`, they are horizontal, and only that many of the largest
    are shown.
    """
    options = {
        "xField": label,
        "orientation": "horizontal" if top else "vertical",
        "xTickLabelRotation": 0,
        "xTickLabelMaxLength": 0,
        "xTickLabelSpacing": 0 if top else 100,
        "stacking": "none",
        "showValue": "auto",
        "barWidth": 0.8,
        "groupWidth": 0.7,
        "legend": _LEGEND | {"showLegend": False},
        "tooltip": _TOOLTIP,
        "fullHighlight": False,
    }
    ranking = [
        {"id": "sortBy", "options": {"sort": [{"field": column, "desc": True}]}},
        {"id": "limit", "options": {"limitField": top}},
    ]
    defaults = {"unit": unit, "min": 0, "color": {"mode": "fixed", "fixedColor": "blue"}}
    panel = _panel("barchart", title, query, options, defaults, size)
    return panel | {"transformations": [_keep_columns(label, column), *(ranking if top else ())]}


def lines(title: str, query: Query, alias: str = "$col", unit: str = "none", interval: str = "30s") -> Json:
    """Return a time series panel. `alias` names each line: `$col` by its column, `$tag_zone` by its `zone` tag."""
    panel = _panel("timeseries", title, query, {"legend": _LEGEND, "tooltip": _TOOLTIP}, {"unit": unit}, (12, 8))
    return panel | {"interval": interval, "targets": [query.target("time_series") | {"alias": alias}]}


def dots_on_plan(title: str, query: Query, plans_url: str) -> Json:
    """Return a map of the floor's plan with a dot for each row. The query must give `longitude` and `latitude`."""
    style = {"color": {"fixed": "blue"}, "size": {"fixed": 4}, "opacity": 0.9}
    return _geomap(title, query, plans_url, {"type": "markers", "config": {"style": style, "showLegend": False}})


def heat_on_plan(title: str, query: Query, plans_url: str, weight: str) -> Json:
    """Return a map of the floor's plan with a heat map of the column `weight`."""
    config = {"weight": {"field": weight, "fixed": 1, "min": 0, "max": 1}, "radius": 10, "blur": 16}
    return _geomap(title, query, plans_url, {"type": "heatmap", "config": config})


def variable(name: str, query: Query, is_hidden: bool = False, is_many: bool = False) -> Json:
    """Return a dashboard variable whose values come from `query`. With `is_many`, several or all can be chosen."""
    return {
        "type": "query",
        "name": name,
        "label": name.capitalize(),
        "datasource": query.source,
        "query": query.text,
        "refresh": 1,
        "sort": 1,
        "hide": 2 * is_hidden,
        "multi": is_many,
        "includeAll": is_many,
    } | ({"current": {"text": "All", "value": "$__all"}} if is_many else {})


def dashboard(name: str, title: str, since: str, refresh: str, variables: list[Json], panels: Sequence[Json]) -> Json:
    """Return a dashboard whose panels fill rows from the left. `since` and `refresh` are durations such as "1h"."""
    placed, x, y, row_height = [], 0, 0, 0
    for number, panel in enumerate(panels, start=1):
        size = panel["gridPos"]
        if x + size["w"] > _GRID_WIDTH:
            x, y, row_height = 0, y + row_height, 0
        placed.append(panel | {"id": number, "gridPos": size | {"x": x, "y": y}})
        x, row_height = x + size["w"], max(row_height, size["h"])
    others = {"title": "Aisleway", "type": "dashboards", "tags": ["aisleway"], "icon": "dashboard", "tooltip": ""}
    return {
        "uid": f"aisleway-{name}",
        "title": title,
        "tags": ["aisleway"],
        "schemaVersion": 41,
        "timezone": "browser",
        "time": {"from": f"now-{since}", "to": "now"},
        "refresh": refresh,
        "templating": {"list": variables},
        "annotations": {"list": []},
        "links": [others | {"asDropdown": False, "targetBlank": False, "includeVars": True, "keepTime": False}],
        "panels": placed,
    }


def _panel(kind: str, title: str, query: Query, options: Json, defaults: Json, size: tuple[int, int]) -> Json:
    return {
        "type": kind,
        "title": title,
        "datasource": query.source,
        "targets": [query.target()],
        "options": options,
        "fieldConfig": {"defaults": defaults, "overrides": []},
        "gridPos": {"w": size[0], "h": size[1]},
    }


def _geomap(title: str, query: Query, plans_url: str, layer: Json) -> Json:
    """Return a Geomap panel that draws `layer` over the selected floor's plan.

    The base map is an empty file, so that no tiles are fetched from the internet.
    """

    def style(colour: str, opacity: float) -> Json:
        return {"color": {"fixed": colour}, "opacity": opacity, "lineWidth": 1}

    label = style("#8e99ad", 0) | {"size": {"fixed": 1}, "text": {"mode": "field", "field": "name", "fixed": ""}}
    styles = {kind: style(*look) for kind, look in _PLAN_COLOURS.items()} | {"label": label}
    rules = [{"check": {"property": "kind", "operation": "eq", "value": k}, "style": s} for k, s in styles.items()]
    plan = {"src": f"{plans_url}/${{plan}}.geojson", "rules": rules, "style": style("#8e99ad", 1)}
    location = {"mode": "coords", "latitude": "latitude", "longitude": "longitude"}
    options = {
        "view": {"id": "fit", "allLayers": True, "padding": 5, "zoom": 22},
        "controls": {"showZoom": True, "mouseWheelZoom": False, "showAttribution": False, "showScale": True},
        "basemap": {"type": "geojson", "name": "Blank", "config": {"src": f"{plans_url}/blank.geojson"}},
        "layers": [
            {"type": "geojson", "name": "Plan", "config": plan, "tooltip": False},
            layer | {"name": title, "location": location, "tooltip": True},
        ],
        "tooltip": {"mode": "details"},
    }
    return _panel("geomap", title, query, options, {}, (16, 16))


def _keep_columns(*columns: str) -> Json:
    """Return a transformation that drops all but these columns."""
    return {"id": "filterFieldsByName", "options": {"include": {"names": list(columns)}}}


def _red_threshold(bad_from: int) -> Json:
    """Return field settings that colour a value red from `bad_from` upwards, or never if that is 0."""
    steps = [{"value": None, "color": "text"}, *([{"value": bad_from, "color": "red"}] if bad_from else ())]
    return {"color": {"mode": "thresholds"}, "thresholds": {"mode": "absolute", "steps": steps}}
