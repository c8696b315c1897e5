"""Alert rules, in the form of Grafana's provisioning API. Each covers every site."""

from dashboards.grafana.panels import RAW, Json, Query

FOLDER_UID, FOLDER_TITLE, GROUP = "aisleway", "Aisleway", "aisleway"

_EXPRESSION = "__expr__"


def alert_rules() -> list[Json]:
    """No news of the gateways is an alert of its own. No news of a queue is an empty store."""
    dead = 'SELECT last("dead") FROM "anchor" WHERE $timeFilter GROUP BY "site", "anchor"'
    long = 'SELECT last("excess") FROM "queue" WHERE $timeFilter GROUP BY "site", "zone"'
    return [
        _rule("dead-gateway", "Dead gateway", dead, "{{ $labels.anchor }} is offline, deaf or silent", "NoData"),
        _rule("long-queue", "Long queue", long, "the queue at {{ $labels.zone }} is over its limit", "OK"),
    ]


def _rule(name: str, title: str, query: str, summary: str, with_no_data: str) -> Json:
    """It fires for each series whose last value has been above 0 for two minutes."""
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
        "noDataState": with_no_data,
        "execErrState": "Error",
        "annotations": {"summary": f"{{{{ $labels.site }}}}: {summary}"},
        "labels": {"source": "aisleway"},
    }
