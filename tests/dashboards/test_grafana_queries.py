"""Runs the query of every Grafana panel and alert rule on a real InfluxDB that a simulated run has filled."""

import json
import re
import urllib.parse
from collections import Counter

import numpy as np
import pytest
import shapely

from aisleway.analytics_messages import LearningStatus
from aisleway.ids import plan_key
from aisleway.messages import Event, Position
from benchmarks.analytics import START
from dashboards.grafana.alerts import alert_rules
from dashboards.grafana.boards import dashboards
from dashboards.grafana.files import plan_in_degrees
from streams.sinks.influx import InfluxSink
from streams.sinks.influx_address import parse_influx_url
from testbed.cluster_servers import InfluxDB, fetch
from testbed.servers import skipping_if_missing, wait_until
from tests.simulated_store import SECONDS, simulated_run

NOW = START + SECONDS - 1
AWKWARD = ".*/ or 'a'='a' or \"site\" =~ /.*"
LEARNED = LearningStatus(t=NOW - 30, changed=NOW - 90.0, coverage=0.8, error_m=1.4, first_error_m=1.9, walks=70)
TAKEN_BACK = LearningStatus(t=NOW - 10, changed=NOW - 10.0, error_m=1.9, first_error_m=1.9)
DATABASES = {"aisleway": "shop", "aisleway-totals": "shop_totals"}
DASHBOARDS = {dashboard["title"]: dashboard for dashboard in dashboards()}
PANELS = {
    f"{title}/{panel['title']}": panel for title, dashboard in DASHBOARDS.items() for panel in dashboard["panels"]
}


@pytest.fixture(scope="module")
def run():
    return simulated_run()


@pytest.fixture(scope="module")
def influx(run, tmp_path_factory):
    """Provide an InfluxDB with the run in it, and with a second site whose id a careless pattern would also match."""
    folder = tmp_path_factory.mktemp("influx")
    with skipping_if_missing(), InfluxDB(folder) as server:
        sink = InfluxSink(parse_influx_url(f"{server.url}/shop"), folder, {run.site.id: 36_500})
        with sink.running():
            met = Event("met", NOW, "encounter", "shopper-00001", other="shopper-00002")
            sink.add(run.site.id, [*run.outputs, met, LearningStatus(t=NOW - 400, walks=9), LEARNED])
            sink.add(f"{run.site.id}2", [*run.outputs[:5000], LEARNED, TAKEN_BACK])
            sink.add(AWKWARD, [Position(NOW, AWKWARD, AWKWARD, 1, 2, 3)])
            for t in range(START, NOW, 5):
                sink.add_health(run.site.id, t, 40, {"reading/applied/track": (t - START) * 500}, 0.8)
            sink.flush()
            wait_until(lambda: not sink.spool.size + sink.totals.spool.size, "the points to be written")
        assert sink.rejected == sink.totals.rejected == 0
        yield server


@pytest.fixture(scope="module")
def ask(influx, run):
    """Provide a function that runs a query as Grafana does: variables filled in, and one table of tags and values."""

    def ask(uid, query, since_s=SECONDS + 900, site=run.site.id, floor="1"):
        site, floor = (re.sub(r"[\\^$*+?.()|\[\]{}/]", r"\\\g<0>", value) for value in (site, floor))
        filled = {
            "${site:regex}": site,
            "${floor:regex}": floor,
            "$timeFilter": f"time >= {NOW - since_s}s and time <= {NOW}s",
            "$__interval": "1m",
            "now()": f"{NOW}s",
        }
        for name, value in filled.items():
            query = query.replace(name, value)
        asked = urllib.parse.urlencode({"db": DATABASES[uid], "q": query})
        [result] = json.loads(fetch(f"{influx.url}/query?{asked}", "POST"))["results"]
        assert "error" not in result, result
        return [
            series.get("tags", {}) | dict(zip([c.replace("time", "Time") for c in series["columns"]], row, strict=True))
            for series in result.get("series", ())
            for row in series["values"]
        ]

    return ask


@pytest.fixture(scope="module")
def shown(ask):
    """Provide a function that returns the rows of the panel with a given name."""

    def shown(name):
        [target] = PANELS[name]["targets"]
        return ask(target["datasource"]["uid"], target["query"])

    return shown


def named_columns(part):
    """Yield every column that a panel's JSON names. The plan's layer is skipped, since it refers to its own file."""
    if isinstance(part, list):
        for inner in part:
            yield from named_columns(inner)
    elif isinstance(part, dict) and part.get("type") != "geojson":
        for key, value in part.items():
            if key in ("field", "fields", "xField", "displayName", "latitude", "longitude"):
                yield value
            elif key in ("names", "indexByName", "renameByName"):
                yield from value
            elif key == "alias":
                yield from re.findall(r"\$tag_(\w+)", value) or ["Time"]
            else:
                yield from named_columns(value)


@pytest.mark.parametrize("name", PANELS)
def test_a_panel_gets_the_columns_that_it_names(shown, name):
    rows, named = shown(name), set(named_columns(PANELS[name]))
    filled = {column for row in rows for column, value in row.items() if value is not None}
    assert named
    assert named | set(re.findall(r' AS "([^"]+)"', PANELS[name]["targets"][0]["query"])) <= filled
    assert any(isinstance(value, int | float) for row in rows for value in row.values()) or "detail" in filled


def test_the_variables_offer_the_site_its_floor_and_the_file_of_its_plan(ask, run):
    expected = {"site": [run.site.id], "floor": ["1"], "plan": [plan_key(run.site.id, "1")]}
    for variable in [variable for dashboard in DASHBOARDS.values() for variable in dashboard["templating"]["list"]]:
        assert [row["value"] for row in ask(variable["datasource"]["uid"], variable["query"])] == expected[
            variable["name"]
        ]


def test_a_variable_enters_every_query_as_text(ask):
    [target] = PANELS["Store now/Devices"]["targets"]
    assert [row["device"] for row in ask("aisleway", target["query"], site=AWKWARD, floor=AWKWARD)] == [AWKWARD]
    uses = set(re.findall(r"...\$\{?(?:site|floor)[^/]*/?", json.dumps(list(DASHBOARDS.values()))))
    assert uses == {" /^${site:regex}$/", " /^${floor:regex}$/"}


def test_the_live_counts_match_the_truth(shown, run):
    here = {walk.device: walk.at(NOW) for walk in run.walks if walk.start <= NOW <= walk.end}
    assert shown("Store now/Shoppers")[0]["shoppers"] == pytest.approx(len(here), abs=2)
    queues = {row["zone"]: row["length"] for row in shown("Store now/Queues")}
    assert np.mean([abs(length - run.truth[till].inside[-1]) for till, length in queues.items()]) <= 1
    assert len(queues) == len(run.site.tills)
    assert [row["anchor"] for row in shown("Fleet/Anchors now") if row["dead"]] == ["anchor-002"]
    assert shown("Fleet/Readings a second")[3]["applied"] == pytest.approx(500)

    # Convert back to metres by the scale of the plan's own file, which proves that the dots lie on the plan.
    outline = shapely.geometry.shape(plan_in_degrees(run.site.floors[0].plan)["features"][0]["geometry"])
    metres = run.site.floors[0].plan.outline.length / outline.length
    dots = {row["device"]: np.array((row["longitude"], row["latitude"])) * metres for row in shown("Store now/Devices")}
    assert len(dots.keys() & here.keys()) >= len(here) - 1
    assert np.median([np.hypot(*(dots[device] - here[device])) for device in dots.keys() & here.keys()]) < 2


def test_the_learning_figures_are_those_of_the_model_in_force(ask, shown, run):
    def figure(title, **variables):
        panel = PANELS[f"Fleet/{title}"]
        [row] = ask("aisleway", panel["targets"][0]["query"], **variables)
        return row[panel["options"]["reduceOptions"]["fields"]]

    titles = ("Floor learned", "Estimated error now", "Estimated error on the first day", "Model last changed")
    assert [figure(title) for title in titles] == [0.8, 1.4, 1.9, (NOW - 90) * 1000]
    assert [figure(title, site=f"{run.site.id}2") for title in titles] == [None, 1.9, 1.9, (NOW - 10) * 1000]
    assert [row["learned"] for row in shown("Fleet/Floor learned over time") if row["learned"] is not None] == [0.8]


def test_the_totals_match_the_truth(shown, run):
    left = [walk for walk in run.walks if walk.end < NOW - 30]
    [footfall] = shown("Shopper behaviour/Visitors")
    assert footfall["visitors"] == pytest.approx(len(run.walks), abs=1)
    assert footfall["mean stay"] == pytest.approx(np.mean([walk.end - walk.start for walk in left]), rel=0.05)
    for row in shown("Shopper behaviour/Zones"):
        ended = [end - start for start, end in run.truth[row["zone"]].visits if end < NOW]
        assert row["visits"] == pytest.approx(len(ended), rel=0.1, abs=2), row
        assert row["mean dwell"] == pytest.approx(np.mean(ended), rel=0.15), row
    heat = shown("Shopper behaviour/Where shoppers spend time")
    assert sum(cell["seconds"] for cell in heat) == pytest.approx(40 * SECONDS, rel=0.05)
    # The run begins at 08:00 UTC, which is 13:45 in Kathmandu.
    assert [(row["hour"], row["visitors"]) for row in shown("Shopper behaviour/Busy hours, by the store's clock")] == [
        ("13", footfall["visitors"])
    ]


def test_the_alert_rules_fire_for_the_dead_gateway_and_follow_the_queues(ask, shown, run):
    def values(rule, tag):
        first = rule["data"][0]
        rows = ask(first["datasourceUid"], first["model"]["query"], first["relativeTimeRange"]["from"])
        assert set(re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"])) <= rows[0].keys()
        return {row[tag]: row["last"] for row in rows if row["site"] == run.site.id}

    dead, long = alert_rules()
    assert [anchor for anchor, value in values(dead, "anchor").items() if value > 0] == ["anchor-002"]
    assert values(long, "zone") == {row["zone"]: row["length"] - 5 for row in shown("Store now/Queues")}


def test_totals_are_kept_for_ever_name_no_device_and_a_device_can_be_dropped_from_the_rest(influx):
    def mentions(database, device):
        names = [row["name"] for row in influx.rows(database, "SHOW MEASUREMENTS")]
        return Counter(device in str(row) for name in names for row in influx.rows(database, f'SELECT * FROM "{name}"'))

    assert [policy["duration"] for policy in influx.rows("shop_totals", "SHOW RETENTION POLICIES")] == ["0s"]
    assert mentions("shop_totals", "shopper-").keys() == {False}
    before = mentions("shop", "shopper-00002")
    for tag in ("device", "other"):
        influx.rows("shop", f"""DROP SERIES WHERE "{tag}" = 'shopper-00002'""")
    assert before[True] > 10
    assert mentions("shop", "shopper-00002") == {False: before[False]}
