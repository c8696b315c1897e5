"""What `serve` remembers by itself, in SQLite, for a store with no Grafana."""
