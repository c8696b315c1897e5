#!/bin/sh
# Installs the servers and the browser that tests need, where apt-get can be run without a password.
# It never fails: a test whose program is missing is skipped with the reason.
PATH="$PATH:/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin"
missing=""

# need PACKAGE PROGRAM...: any one of the programs will do.
need() {
    package=$1
    shift
    for program; do
        command -v "$program" >/dev/null && return
    done
    missing="$missing $package"
}

need mosquitto mosquitto
need mosquitto-clients mosquitto_sub
need influxdb influxd
need influxdb-client influx
need victoria-metrics victoria-metrics
need default-jre-headless java
need maven mvn
need openssl openssl
need chromium chromium chromium-browser google-chrome
[ -z "$missing" ] && exit 0

give_up() {
    echo "Cannot install$missing: $1. The tests that need them will be skipped." >&2
    exit 0
}

command -v apt-get >/dev/null || give_up "there is no apt-get"
as_root=""
if [ "$(id -u)" != 0 ]; then
    sudo -n true 2>/dev/null || give_up "this user is not root, and sudo is missing or wants a password"
    as_root="sudo -n"
fi

apt_get() {
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120 "$@" </dev/null >/dev/null
}

echo "Installing$missing for the tests." >&2
apt_get update
# One at a time, so that a package which this distribution lacks does not cost the others.
for package in $missing; do
    apt_get install --yes --no-install-recommends "$package" ||
        echo "Cannot install $package. The tests that need it will be skipped." >&2
done
exit 0
