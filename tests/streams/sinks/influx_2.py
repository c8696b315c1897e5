"""A stand-in for InfluxDB 2, written from its API manual: one organisation, one bucket, writing and deleting."""

import gzip
import json
import re
import threading
from contextlib import contextmanager
from datetime import datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

from testbed.servers import LOOPBACK

TOKEN, ORG_ID = "the-token", "0a"

_COMPARISON = r'(\w+)="((?:[^"\\]|\\["\\])*)"'


def _point(line):
    measurement, *pairs = re.findall(r"(?:\\.|[^,])+", re.match(r"(?:\\.|[^ ])+", line)[0])
    tags = {name: re.sub(r"\\(.)", r"\1", value) for name, _, value in (pair.partition("=") for pair in pairs)}
    return tags | {"_measurement": measurement, "t": int(line.rpartition(" ")[2]) / 1e9}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        bucket = {"retentionRules": [{"type": "expire", "everySeconds": 30 * 86_400}]}
        self._answer(200, {"orgs": [{"id": ORG_ID}], "buckets": [bucket]})

    def do_POST(self):
        url, points = urlsplit(self.path), self.server.points
        body, query = self.rfile.read(int(self.headers["Content-Length"])), dict(parse_qsl(url.query))
        if self.headers["Authorization"] != f"Token {TOKEN}":
            return self._answer(401, {"code": "unauthorized"})
        if (query.get("org"), query.get("bucket")) != (ORG_ID, "shop"):
            return self._answer(404, {"code": "not found"})
        if url.path == "/api/v2/write":
            points += map(_point, gzip.decompress(body).decode().split("\n"))
            return self._answer(204)
        asked = json.loads(body)
        if url.path != "/api/v2/delete" or not re.fullmatch(f"{_COMPARISON}( AND {_COMPARISON})*", asked["predicate"]):
            return self._answer(400, {"code": "invalid"})
        start, stop = (datetime.fromisoformat(asked[name]).timestamp() for name in ("start", "stop"))
        wanted = {name: re.sub(r"\\(.)", r"\1", value) for name, value in re.findall(_COMPARISON, asked["predicate"])}
        points[:] = [point for point in points if not (start <= point["t"] <= stop and wanted.items() <= point.items())]
        return self._answer(204)

    def _answer(self, status, document=None):
        self.send_response(status)
        self.send_header("X-Influxdb-Version", self.server.version)
        self.end_headers()
        self.wfile.write(json.dumps(document).encode() if document else b"")

    def log_message(self, *_):
        pass


@contextmanager
def influx_2(version="v2.7.11"):
    with HTTPServer((LOOPBACK, 0), _Handler) as server:
        server.points, server.version, server.url = [], version, f"http://{LOOPBACK}:{server.server_port}/shop"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()
