"""The Grafana alert rules, in the form that its provisioning API takes. Each rule covers every site."""

from dashboards.grafana.panels import RAW, Json, Query

FOLDER_UID, FOLDER_TITLE, GROUP = "aisleway", "Aisleway", "aisleway"

_EXPRESSION = "__expr__"
"""The uid of Grafana's built-in data source for server-side expressions."""


def alert_rules() -> list[Json]:
    """Return the rules for a dead gateway and for a long queue.

    Missing data about the gateways raises an alert of its own. Missing data about queues only means an empty store.
    """
    dead = 'SELECT last("dead") FROM "anchor" WHERE $timeFilter GROUP BY "site", "anchor"'
    long = 'SELECT last("excess") FROM "queue" WHERE $timeFilter GROUP BY "site", "zone"'
    return [
        _rule("dead-gateway", "Dead gateway", dead, "{{ $labels.anchor }} is offline, deaf or silent", "NoData"),
        _rule("long-queue", "Long queue", long, "the queue at {{ $labels.zone }} is over its limit", "OK"),
    ]


def _rule(name: str, title: str, query: str, summary: str, no_data_state: str) -> Json:
    """Return a rule that fires for each series of `query` whose last value has been above 0 for two minutes."""
    above = {"evaluator": {"type": "gt", "params": [0]}}
    steps: list[tuple[str, int, Json]] = [
        (RAW["uid"], 180, Query(RAW, query).target("time_series")),
        (_EXPRESSION, 0, {"refId": "B", "type": "reduce", "expression": "A", "reducer": "last"}),
        (_EXPRESSION, 0, {"refId": "C", "type": "threshold", "expression": "B", "conditions": [above]}),
    ]
    return {
        "uid": f"aisleway-{name}",
        "title": title,
        "orgID": 1,
        "folderUID": FOLDER_UID,
        "ruleGroup": GROUP,
        "condition": "C",
        "data": [
            {"refId": model["refId"], "datasourceUid": uid, "relativeTimeRange": {"from": s, "to": 0}, "model": model}
            for uid, s, model in steps
        ],
        "for": "2m",
        "noDataState": no_data_state,
        "execErrState": "Error",
        "annotations": {"summary": f"{{{{ $labels.site }}}}: {summary}"},
        "labels": {"source": "aisleway"},
    }
