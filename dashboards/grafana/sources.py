"""Grafana's two InfluxDB data sources: the database with a retention period, and the database of totals."""

from typing import NamedTuple

from dashboards.grafana.panels import RAW, TOTALS, Json


class InfluxDataSource(NamedTuple):
    """The address, databases and login with which Grafana's server reaches InfluxDB."""

    server: str
    database: str
    totals_database: str
    username: str | None
    secret: str | None
    """The user's password, or an API token if there is no user."""


def data_sources(influx: InfluxDataSource) -> list[Json]:
    """Return the JSON of both data sources, which suits Grafana's API and its provisioning files alike."""
    sources = []
    for source, name, database in (
        (RAW, "Aisleway", influx.database),
        (TOTALS, "Aisleway totals", influx.totals_database),
    ):
        settings = {"dbName": database, "httpMode": "POST", "version": "InfluxQL", "timeInterval": "5s"}
        entry: Json = {**source, "name": name, "access": "proxy", "url": influx.server, "jsonData": settings}
        if influx.username:
            entry |= {"user": influx.username, "secureJsonData": {"password": influx.secret or ""}}
        elif influx.secret:
            settings["httpHeaderName1"] = "Authorization"
            entry["secureJsonData"] = {"httpHeaderValue1": f"Token {influx.secret}"}
        sources.append(entry)
    return sources
