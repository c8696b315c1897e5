"""Grafana's core panels, each over one InfluxQL query, and the dashboard that lays them out."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Json = dict[str, Any]

RAW, TOTALS = ({"type": "influxdb", "uid": uid} for uid in ("aisleway", "aisleway-totals"))
PLANS_URL = "public/maps/aisleway"
METRES_PER_DEGREE = 111_319.49
"""Geomap wants degrees. Every plan is put at 0°, 0°, where its map has the same scale both ways."""

_GRID_WIDTH = 24
_LEGEND = {"displayMode": "list", "placement": "bottom", "showLegend": True, "calcs": []}
_TOOLTIP = {"mode": "single", "sort": "none"}
_PLAN_COLOURS = {"zone": ("#5794f2", 0.08), "obstacle": ("#8e99ad", 0.6), "outline": ("#8e99ad", 0.1)}


class Query(NamedTuple):
    source: Mapping[str, str]
    text: str

    def target(self, form: str = "table") -> Json:
        return {"refId": "A", "datasource": self.source, "query": self.text, "rawQuery": True, "resultFormat": form}


def stat(title: str, query: Query, column: str, unit: str = "locale", calc: str = "sum", bad_from: int = 0) -> Json:
    """One number: `calc` of a column, over the rows."""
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
    # An empty store writes nothing, so no count means none. Of a figure that can be bad, it means no news.
    defaults = {"unit": unit, "noValue": "0" if unit == "locale" and not bad_from else "–"} | _reddening(bad_from)
    return _panel("stat", title, query, options, defaults, (4, 4))


def table(
    title: str, query: Query, columns: Mapping[str, str | None], sort_by: str, size: tuple[int, int] = (8, 10)
) -> Json:
    """`columns` are those to show, in order, each with its unit. The largest `sort_by` comes first."""
    options = {"frameIndex": 0, "showHeader": True, "sortBy": [{"displayName": sort_by, "desc": True}]}
    arrangement = {
        "indexByName": {name: i for i, name in enumerate(columns)},
        "renameByName": {name: f"{name}, {unit}" for name, unit in columns.items() if unit},
    }
    steps = [_only(*columns), {"id": "organize", "options": arrangement}]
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
    """Upright and in the query's order, or with `top`, lying down and only so many of the largest."""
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
    return panel | {"transformations": [_only(label, column), *(ranking if top else ())]}


def lines(title: str, query: Query, alias: str = "$col", unit: str = "none", interval: str = "30s") -> Json:
    """`alias` names each line: `$col` by its column, `$tag_zone` by a tag."""
    panel = _panel("timeseries", title, query, {"legend": _LEGEND, "tooltip": _TOOLTIP}, {"unit": unit}, (12, 8))
    return panel | {"interval": interval, "targets": [query.target("time_series") | {"alias": alias}]}


def dots_on_plan(title: str, query: Query, plans_url: str) -> Json:
    style = {"color": {"fixed": "blue"}, "size": {"fixed": 4}, "opacity": 0.9}
    return _geomap(title, query, plans_url, {"type": "markers", "config": {"style": style, "showLegend": False}})


def heat_on_plan(title: str, query: Query, plans_url: str, weight: str) -> Json:
    config = {"weight": {"field": weight, "fixed": 1, "min": 0, "max": 1}, "radius": 10, "blur": 16}
    return _geomap(title, query, plans_url, {"type": "heatmap", "config": config})


def variable(name: str, query: Query, is_hidden: bool = False, is_many: bool = False) -> Json:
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
    """The panels fill rows from the left."""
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
    """The base map is an empty file, so that no tiles are fetched from the internet."""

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


def _only(*columns: str) -> Json:
    return {"id": "filterFieldsByName", "options": {"include": {"names": list(columns)}}}


def _reddening(bad_from: int) -> Json:
    steps = [{"value": None, "color": "text"}, *([{"value": bad_from, "color": "red"}] if bad_from else ())]
    return {"color": {"mode": "thresholds"}, "thresholds": {"mode": "absolute", "steps": steps}}
