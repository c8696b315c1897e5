"""The few requests that the sink makes, in the dialects of InfluxDB 1, 2 and 3."""

import gzip
import json
import logging
import os
import re
from collections.abc import Mapping
from typing import Any

from streams.sinks.influx_address import CA_VARIABLE, InfluxAddress

log = logging.getLogger(__name__)

_TIMEOUT_MS = 10_000
_BAD_POINTS = (400, 413, 422)
_DAY_S = 86_400
_JSON = {"Content-Type": "application/json"}
_LINES = {"Content-Type": "text/plain; charset=utf-8", "Content-Encoding": "gzip"}


class RefusedError(Exception):
    """InfluxDB answered, and not with a success. `status` is 0 where it did not answer at all."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(" ".join(cause.split())[:300])
        self.status = status


class RejectedError(Exception):
    """The fault is in the points, so the same request would fail again."""


class InfluxApi:
    def __init__(self, address: InfluxAddress) -> None:
        # It takes a quarter of a second, which a start without InfluxDB is spared.
        from influxdb_client.client.influxdb_client import InfluxDBClient

        self._address = address
        self._version: int | None = None
        self._client = InfluxDBClient(
            address.server,
            token=f"{address.username}:{address.secret or ''}" if address.username else address.secret or "",
            auth_basic=address.username is not None,
            timeout=_TIMEOUT_MS,
            ssl_ca_cert=os.environ.get(CA_VARIABLE),
        )

    def write(self, lines: bytes) -> None:
        """Raises RejectedError, or RefusedError where trying again may help."""
        address = self._address
        if self._version is None:
            self._version = self._prepare()
        if self._version == 1:
            path, query = "/write", {"db": address.database}
        else:
            path, query = "/api/v2/write", {"bucket": address.database, "org": address.org or "-", "precision": "ns"}
        try:
            self._call("POST", path, query, gzip.compress(lines, 1), _LINES)
        except RefusedError as error:
            if error.status in _BAD_POINTS:
                raise RejectedError(str(error)) from None
            self._version = None  # What comes back may be a new server, with no database.
            raise

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _prepare(self) -> int:
        """Find out the version, and create the database with its retention. One that exists is never changed."""
        address = self._address
        version = address.version
        if version is None:
            named = re.search(r"\d+", self._call("GET", "/ping", {}).headers.get("X-Influxdb-Version", ""))
            version = min(int(named[0]), 3) if named else 2
        try:
            keeps_for_ever = (self._prepare_1, self._prepare_2, self._prepare_3)[max(version, 1) - 1]()
        except (RefusedError, LookupError, TypeError, ValueError) as error:
            if isinstance(error, RefusedError) and not 400 <= error.status < 500:
                raise
            log.warning("cannot check that %s exists and has a retention period (%s); writing anyway", address, error)
        else:
            if keeps_for_ever and address.retention_days:
                log.warning("%s has no retention period, so it keeps a series for every device for ever", address)
        return version

    def _prepare_1(self) -> bool:
        name, days = self._address.database, self._address.retention_days
        shown = self._influxql(f'SHOW RETENTION POLICIES ON "{name}"')
        if "not found" in shown.get("error", ""):
            policy = f' WITH DURATION {days}d SHARD DURATION 1d NAME "raw"' if days else ""
            shown = self._influxql(f'CREATE DATABASE "{name}"{policy}')
        if "error" in shown:
            raise ValueError(shown["error"])
        policies = [dict(zip(s["columns"], row, strict=True)) for s in shown.get("series", ()) for row in s["values"]]
        return any(policy["default"] and policy["duration"] == "0s" for policy in policies)

    def _prepare_2(self) -> bool:
        address = self._address
        org = {"org": address.org} if address.org else {}
        try:
            buckets = json.loads(self._call("GET", "/api/v2/buckets", {"name": address.database} | org).data)["buckets"]
        except RefusedError as error:
            if error.status != 404:
                raise
            buckets = []
        if buckets:
            return not any(rule["everySeconds"] for rule in buckets[0]["retentionRules"])
        org_id = json.loads(self._call("GET", "/api/v2/orgs", org).data)["orgs"][0]["id"]
        rules = [{"type": "expire", "everySeconds": address.retention_days * _DAY_S}] if address.retention_days else []
        self._call("POST", "/api/v2/buckets", {}, {"name": address.database, "orgID": org_id, "retentionRules": rules})
        return False

    def _prepare_3(self) -> bool:
        days = self._address.retention_days
        database = {"db": self._address.database} | ({"retention_period": f"{days}d"} if days else {})
        try:
            self._call("POST", "/api/v3/configure/database", {}, database)
        except RefusedError as error:
            if error.status != 409:
                raise
        return False

    def _influxql(self, statement: str) -> Any:
        return json.loads(self._call("POST", "/query", {"q": statement}).data)["results"][0]

    def _call(
        self, method: str, path: str, query: Mapping[str, str], body: object = None, headers: Mapping[str, str] = _JSON
    ) -> Any:
        from influxdb_client.rest import ApiException
        from urllib3.exceptions import HTTPError

        call: Any = self._client.api_client.call_api
        try:
            response = call(path, method, None, list(query.items()), dict(headers), body, _preload_content=False)[0]
            _ = response.data  # Reading it frees the connection.
        except ApiException as error:
            said = error.body.decode(errors="replace") if isinstance(error.body, bytes) else error.body
            raise RefusedError(error.status or 0, f"{error.status} {said or error.reason}") from None
        except (HTTPError, OSError) as error:
            raise RefusedError(0, getattr(error.__cause__, "strerror", None) or str(error)) from None
        return response
