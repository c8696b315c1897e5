"""Checks the provisioning files against Grafana's schemas, and the push against a mock of its API.

Grafana itself is not run.
"""

import json
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import jsonschema
import pytest
import yaml
from click.testing import CliRunner

from aisleway.cli import main
from aisleway.ids import plan_key
from aisleway.site.folder import save_site
from dashboards.grafana.alerts import alert_rules
from testbed.servers import LOOPBACK, free_port
from tests.made_up_shop import SHOP

INFLUX = f"http://reader:s3cret@{LOOPBACK}:1/shop"
"""An InfluxDB URL that is only passed on to Grafana. Nothing connects to it."""


@pytest.fixture(scope="module")
def validate(shared):
    def validate(document, schema, definition):
        loaded = json.loads((shared / f"grafana-schemas/{schema}.jsonschema.json").read_text())
        definitions = loaded["definitions"]
        jsonschema.Draft7Validator({"$ref": f"#/definitions/{definition}", "definitions": definitions}).validate(
            document
        )

    return validate


def test_the_files_fit_grafanas_schemas_and_hold_no_secret(validate, tmp_path):
    site, out = replace(SHOP, id="../a b"), tmp_path / "grafana"
    save_site(site, tmp_path / "site")
    result = CliRunner().invoke(
        main, ["dashboards", "write", str(tmp_path / "site"), "--out", str(out), "--influx", INFLUX]
    )
    assert result.exit_code == 0, result.output

    def read(name):
        return yaml.safe_load((out / f"provisioning/{name}/aisleway.yaml").read_text())

    sources = {source["uid"]: source for source in read("datasources")["datasources"]}
    assert [source["jsonData"]["dbName"] for source in sources.values()] == ["shop", "shop_totals"]
    assert sources["aisleway"]["secureJsonData"] == {"password": "$AISLEWAY_INFLUX_PASSWORD"}
    assert not any("s3cret" in path.read_text() for path in out.rglob("*.*"))
    dashboards = [
        json.loads(path.read_text()) for path in Path(read("dashboards")["providers"][0]["options"]["path"]).iterdir()
    ]
    assert len(dashboards) == 4
    for dashboard in dashboards:
        validate(dashboard, "dashboard", "Dashboard")
        assert dashboard["templating"]["list"][0]["name"] == "site"
        cells = []
        for panel in dashboard["panels"]:
            validate(panel["options"], panel["type"], "Options")
            assert panel["datasource"]["uid"] in sources
            w, h, x, y = (panel["gridPos"][key] for key in "whxy")
            cells += [(x + i, y + j) for i in range(w) for j in range(h)]
        assert len(set(cells)) == len(cells) == 24 * (max(y for _, y in cells) + 1)
    assert [rule["title"] for rule in read("alerting")["groups"][0]["rules"]] == ["Dead gateway", "Long queue"]
    for rule in alert_rules():
        validate(rule, "alerting", "Rule")
    assert {path.stem for path in (out / "plans").iterdir()} == {"blank", plan_key(site.id, "1")}


class Grafana(BaseHTTPRequestHandler):
    """A mock of Grafana, with the routes, statuses and conflicts that the manual of its HTTP API describes."""

    def handle_one(self):
        kept, path = self.server.kept, self.path.removeprefix("/grafana/api")
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        if self.headers["Authorization"] != "Bearer token":
            return 401, {"message": "Invalid API key"}
        if body.get("folderUid", body.get("folderUID")) not in (None, *kept["/folders"]):
            return 400, {"message": "folder does not exist"}
        if (self.command, path) == ("POST", "/dashboards/db"):
            if body["dashboard"]["uid"] in kept[path] and not body.get("overwrite"):
                return 412, {"status": "version-mismatch"}
            kept[path][body["dashboard"]["uid"]] = body["dashboard"]
            return 200, {"status": "success"}
        if self.command == "POST" and path in kept:
            if body["uid"] in kept[path]:
                return 409, {"message": "already exists"}
            kept[path][body["uid"]] = body
            return 200, body
        kind, _, uid = path.replace("/datasources/uid/", "/datasources/").rpartition("/")
        if uid not in kept.get(kind, ()):
            return 404, {"message": "Not found"}
        if self.command == "PUT":
            kept[kind][uid] = body
        return 200, kept[kind][uid]

    def do_GET(self):
        status, answer = self.handle_one()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_POST = do_PUT = do_GET  # noqa: N815


@pytest.fixture
def grafana():
    with ThreadingHTTPServer((LOOPBACK, 0), Grafana) as server:
        server.kept = {
            path: {} for path in ("/folders", "/datasources", "/dashboards/db", "/v1/provisioning/alert-rules")
        }
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


def push(port, influx=INFLUX, token="token"):
    arguments = ["dashboards", "push", "--grafana", f"http://{LOOPBACK}:{port}/grafana", "--influx", influx]
    return CliRunner().invoke(main, arguments, env={"AISLEWAY_GRAFANA_TOKEN": token, "AISLEWAY_INFLUX_TOKEN": "t0ken"})


def test_a_second_push_replaces_the_first(grafana):
    for influx, secrets in ((INFLUX, {"password": "s3cret"}), (f"{LOOPBACK}:1", {"httpHeaderValue1": "Token t0ken"})):
        result = push(grafana.server_port, influx)
        assert result.exit_code == 0, result.output
        assert [len(things) for things in grafana.kept.values()] == [1, 2, 4, 2]
        assert grafana.kept["/datasources"]["aisleway"]["secureJsonData"] == secrets


def test_a_push_that_fails_says_why(grafana):
    assert (
        "did not take the folder: Unauthorized; set AISLEWAY_GRAFANA_TOKEN"
        in push(grafana.server_port, token="x").output
    )
    assert "cannot reach Grafana" in push(free_port()).output
