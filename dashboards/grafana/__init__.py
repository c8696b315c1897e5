"""Grafana as code: dashboards, alert rules and data sources, as files or through its API."""
