"""Keeps each site's history in SQLite, so that `serve` can report on the past without InfluxDB or Grafana.

`sink` buffers the pipelines' outputs and writes them to one `database` for each site. `reports` queries it over the
spans of time that `periods` parses, and `exports` turns the results into CSV. `erasure` removes devices from a database
file on request.
"""
