"""Tests of InfluxDB's URL, the spool's folder, and the requests that prepare InfluxDB 2 and 3."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from aisleway.errors import InputError
from aisleway.files.spool import Spool
from streams.sinks.influx_address import parse_influx_url
from streams.sinks.influx_api import InfluxApi
from testbed.servers import LOOPBACK


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("ftp://localhost", "needs http or https"),
        ("http://localhost:port", "bad host or port"),
        ('http://localhost/a"b', "only letters"),
        ("http://localhost/a?retention=3", "no setting 'retention'"),
        ("http://localhost/a?spool_mb=30m", "whole number"),
        ("http://localhost/a?retention_days=7", "keep_positions_days in site.yaml"),
        ("http://localhost/a?version=4", "1, 2 or 3"),
    ],
)
def test_a_bad_url_is_refused_with_its_cause(url, cause):
    with pytest.raises(InputError, match=cause):
        parse_influx_url(url)


def test_a_spool_takes_over_the_points_of_a_process_only_once_it_has_ended(tmp_path):
    one, other = Spool(tmp_path, 1000), Spool(tmp_path, 1000)
    other.put(b"point", 1)
    one.adopt_orphans()
    assert one.oldest() is None
    other.close()
    one.adopt_orphans()
    assert one.oldest().path.read_bytes() == b"point"
    one.close()


def test_a_newer_spool_is_refused_by_name(tmp_path):
    (tmp_path / "0").mkdir()
    (tmp_path / "0/1-1-1.v2.lp").touch()
    with pytest.raises(InputError, match="spool of version 2"):
        Spool(tmp_path, 1000)


RULE = {"type": "expire", "everySeconds": 2_592_000}


@pytest.mark.parametrize(
    ("version", "path", "created"),
    [
        ("v2.7.11", "/api/v2/buckets", {"name": "shop", "orgID": "0a", "retentionRules": [RULE]}),
        ("3.4.0", "/api/v3/configure/database", {"db": "shop", "retention_period": "30d"}),
    ],
)
def test_later_versions_are_asked_for_a_database_with_retention(monkeypatch, version, path, created):
    """This runs against a stand-in server, since Debian packages neither version."""
    posts = []

    class StandIn(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("X-Influxdb-Version", version)
            self.end_headers()
            self.wfile.write(json.dumps({"buckets": [], "orgs": [{"id": "0a"}]}).encode())

        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            posts.append((self.path, self.headers["Authorization"], body))
            self.do_GET()

    monkeypatch.setenv("AISLEWAY_INFLUX_TOKEN", "secret")
    with HTTPServer((LOOPBACK, 0), StandIn) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        InfluxApi(parse_influx_url(f"http://{LOOPBACK}:{server.server_port}/shop?org=chain")).write(b"m x=1")
        server.shutdown()
    assert [post[:2] for post in posts] == [
        (path, "Token secret"),
        ("/api/v2/write?bucket=shop&org=chain&precision=ns", "Token secret"),
    ]
    assert json.loads(posts[0][2]) == created
