"""Generates Aisleway's Grafana dashboards, alert rules and data sources.

`panels` builds the JSON of single panels, which `boards` combines with InfluxQL queries into the four dashboards.
`alerts` and `sources` define the alert rules and the data sources. `files` writes all of them as provisioning files,
and `push` sends them to a running Grafana through its HTTP API.
"""
