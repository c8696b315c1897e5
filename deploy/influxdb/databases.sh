#!/bin/sh
# Creates the databases and their users: Aisleway may write, and Grafana may only read.
# InfluxDB's image runs this once, on an empty volume.
for statement in \
    "CREATE DATABASE aisleway WITH DURATION ${RETENTION_DAYS}d SHARD DURATION 1d NAME raw" \
    "CREATE DATABASE aisleway_totals" \
    "CREATE USER aisleway WITH PASSWORD '$WRITER_PASSWORD'" \
    "CREATE USER grafana WITH PASSWORD '$READER_PASSWORD'" \
    "GRANT ALL ON aisleway TO aisleway" \
    "GRANT ALL ON aisleway_totals TO aisleway" \
    "GRANT READ ON aisleway TO grafana" \
    "GRANT READ ON aisleway_totals TO grafana"; do
    # Passwords go by standard input and the environment, since every user of the machine can see arguments.
    echo "$statement" | INFLUX_USERNAME="$INFLUXDB_ADMIN_USER" INFLUX_PASSWORD="$INFLUXDB_ADMIN_PASSWORD" \
        influx -host 127.0.0.1 -port "${INFLUXDB_INIT_PORT:-8086}" || exit 1
done
