#!/bin/sh
# Makes deploy/.env, with a random password for each service, and folders for sites and TLS. It overwrites nothing.
set -eu
cd "$(dirname "$0")"
case "${1:-}" in
store | chain) ;;
*) echo "usage: sh deploy/configure.sh store|chain" >&2 && exit 2 ;;
esac
if [ -e .env ]; then
    echo "$PWD/.env exists already, and its passwords are in use. Edit it by hand." >&2
    exit 1
fi
mkdir -p sites
umask 077
mkdir -p tls
{
    echo "COMPOSE_FILE=compose.$1.yaml"
    echo "SITES_OWNER=$(id -u):$(id -g)"
    for name in STAFF METRICS MQTT INFLUX_ADMIN INFLUX_WRITER INFLUX_READER GRAFANA_ADMIN; do
        echo "${name}_PASSWORD=$(od -An -N18 -tx1 /dev/urandom | tr -d ' \n')"
    done
} >.env
echo "Wrote $PWD/.env. Put each site's folder in $PWD/sites."
