"""Makes the few HTTP requests that Aisleway needs, in the dialects of InfluxDB 1, 2 and 3."""

import gzip
import json
import logging
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from streams.sinks.influx_address import CA_VARIABLE, InfluxAddress

log = logging.getLogger(__name__)

DAY_S = 86_400

_TIMEOUT_S = 10
_BAD_POINTS = (400, 413, 422)
_UNITS_S = {"h": 3600, "m": 60, "s": 1}
_FORM = {"Content-Type": "application/x-www-form-urlencoded"}
_JSON = {"Content-Type": "application/json"}
_LINES = {"Content-Type": "text/plain; charset=utf-8", "Content-Encoding": "gzip"}


class InfluxRequestError(Exception):
    """A request to InfluxDB failed. `status` is the HTTP status, or 0 if there was no answer at all."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(" ".join(cause.split())[:300])
        self.status = status


class RejectedPointsError(Exception):
    """InfluxDB rejected the points themselves, so the same request would fail again."""


class InfluxApi:
    """A client for one InfluxDB database that hides the differences between versions 1, 2 and 3."""

    def __init__(self, address: InfluxAddress, timeout_s: int = _TIMEOUT_S) -> None:
        # This import takes a quarter of a second, so it is left until InfluxDB is used.
        from influxdb_client.client.influxdb_client import InfluxDBClient

        self._address = address
        self._is_prepared, self._version, self._org = False, address.version, address.org
        self._client = InfluxDBClient(
            address.server,
            token=f"{address.username}:{address.secret or ''}" if address.username else address.secret or "",
            auth_basic=address.username is not None,
            timeout=1000 * timeout_s,
            ssl_ca_cert=os.environ.get(CA_VARIABLE),
        )

    def write(self, lines: bytes) -> None:
        """Write points in line protocol, creating the database first if necessary.

        Raises `RejectedPointsError` for bad points, and `InfluxRequestError` if trying again may help.
        """
        if not self._is_prepared:
            self._prepare()
            self._is_prepared = True
        if self.version() == 1:
            path, query = "/write", {"db": self._address.database}
        else:
            path, query = "/api/v2/write", self._bucket() | {"precision": "ns"}
        try:
            self._call("POST", path, query, gzip.compress(lines, 1), _LINES)
        except InfluxRequestError as error:
            if error.status in _BAD_POINTS:
                raise RejectedPointsError(str(error)) from None
            # The server that comes back may be a new one, without the database, so check everything again.
            self._is_prepared, self._version, self._org = False, self._address.version, self._address.org
            raise

    def version(self) -> int:
        """Return InfluxDB's major version, asking the server if it is not known. One that does not say counts as 2."""
        if self._version is None:
            number = re.search(r"\d+", self._call("GET", "/ping", {}).headers.get("X-Influxdb-Version", ""))
            self._version = max(1, min(int(number[0]), 3)) if number else 2
        return self._version

    def kept_days(self) -> float:
        """Return the database's retention period in days, or infinity if it has none or it cannot be read.

        InfluxDB 3 is not asked: the address's `retention_days` is returned.
        """
        try:
            return self._address.retention_days if self.version() == 3 else self._ask_kept_days() or math.inf
        except (InfluxRequestError, LookupError, TypeError, ValueError):
            return math.inf

    def influxql(self, statement: str) -> Any:
        """Run a statement on InfluxDB 1, and return its result. It is sent in the body, since a URL may be logged."""
        answer = self._call("POST", "/query", {"db": self._address.database}, {"q": statement}, _FORM)
        try:
            result = json.loads(answer.data)["results"][0]
        except (LookupError, TypeError, ValueError):
            raise InfluxRequestError(400, "its answer is not InfluxDB's") from None
        if "error" in result:
            raise InfluxRequestError(404 if "not found" in result["error"] else 400, result["error"])
        return result

    def delete(self, request: Mapping[str, str]) -> None:
        """Send a delete request for the bucket to InfluxDB 2."""
        self._call("POST", "/api/v2/delete", self._bucket(), dict(request))

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _prepare(self) -> None:
        """Create the database with its retention period. An existing one is never changed, but may get a warning."""
        address, version = self._address, self.version()
        try:
            kept_days = None if version == 3 else self._ask_kept_days()
            if kept_days is None:
                (self._create_1, self._create_2, self._create_3)[version - 1]()
        except (InfluxRequestError, LookupError, TypeError, ValueError) as error:
            if isinstance(error, InfluxRequestError) and not 400 <= error.status < 500:
                raise
            log.warning("cannot check that %s exists and has a retention period (%s); writing anyway", address, error)
        else:
            if kept_days == math.inf and address.retention_days:
                log.warning("%s has no retention period, so old positions go only while Aisleway runs", address)
            elif kept_days and kept_days < address.retention_days:
                log.warning("%s keeps points for only %g days, which is less than a site asks", address, kept_days)

    def _ask_kept_days(self) -> float | None:
        """Ask the server for the retention period in days. Return None if there is no such database."""
        address = self._address
        try:
            if self.version() == 1:
                [shown] = self.influxql(f'SHOW RETENTION POLICIES ON "{address.database}"')["series"]
                policies = [dict(zip(shown["columns"], row, strict=True)) for row in shown["values"]]
                [duration] = [policy["duration"] for policy in policies if policy["default"]]
                seconds = sum(float(n) * _UNITS_S[unit] for n, unit in re.findall(r"([\d.]+)([hms])", duration))
            else:
                query = {"name": address.database} | ({"org": address.org} if address.org else {})
                if not (buckets := json.loads(self._call("GET", "/api/v2/buckets", query).data)["buckets"]):
                    return None
                seconds = max((rule["everySeconds"] for rule in buckets[0]["retentionRules"]), default=0)
        except InfluxRequestError as error:
            if error.status != 404:
                raise
            return None
        return seconds / DAY_S or math.inf

    def _create_1(self) -> None:
        days = self._address.retention_days
        policy = f' WITH DURATION {days}d SHARD DURATION 1d NAME "raw"' if days else ""
        self.influxql(f'CREATE DATABASE "{self._address.database}"{policy}')

    def _create_2(self) -> None:
        address, days = self._address, self._address.retention_days
        rules = [{"type": "expire", "everySeconds": days * DAY_S}] if days else []
        bucket = {"name": address.database, "orgID": self._org_id(), "retentionRules": rules}
        self._call("POST", "/api/v2/buckets", {}, bucket)

    def _create_3(self) -> None:
        days = self._address.retention_days
        database = {"db": self._address.database} | ({"retention_period": f"{days}d"} if days else {})
        try:
            self._call("POST", "/api/v3/configure/database", {}, database)
        except InfluxRequestError as error:
            if error.status != 409:
                raise

    def _org_id(self) -> str:
        query = {"org": self._address.org} if self._address.org else {}
        return str(json.loads(self._call("GET", "/api/v2/orgs", query).data)["orgs"][0]["id"])

    def _bucket(self) -> dict[str, str]:
        """Return the query parameters that name the bucket and the organisation.

        InfluxDB 2 needs the organisation, by name or id. Other servers with the same endpoints have none, and get "-".
        """
        if self._org is None:
            self._org = "-"
            with suppress(InfluxRequestError, LookupError, TypeError, ValueError):
                self._org = self._org_id() if self.version() == 2 else "-"
        return {"bucket": self._address.database, "org": self._org}

    def _call(
        self, method: str, path: str, query: Mapping[str, str], body: object = None, headers: Mapping[str, str] = _JSON
    ) -> Any:
        """Make one HTTP request, and return its response. Raises `InfluxRequestError` for any failure."""
        from influxdb_client.rest import ApiException
        from urllib3.exceptions import HTTPError

        call: Any = self._client.api_client.call_api
        content = {"post_params": list(body.items())} if headers is _FORM and isinstance(body, dict) else {"body": body}
        try:
            response = call(path, method, None, list(query.items()), dict(headers), **content, _preload_content=False)[
                0
            ]
            _ = response.data  # Reading it frees the connection.
        except ApiException as error:
            body_text = error.body.decode(errors="replace") if isinstance(error.body, bytes) else error.body
            raise InfluxRequestError(error.status or 0, f"{error.status} {body_text or error.reason}") from None
        except (HTTPError, OSError) as error:
            raise InfluxRequestError(0, getattr(error.__cause__, "strerror", None) or str(error)) from None
        return response
