#!/bin/sh
# Makes this machine a gateway. Run it again to upgrade, or to change a setting: those that are not given are kept.
set -eu

usage() {
    cat <<'END'
usage: sudo sh deploy/pi/install.sh --site ID --mqtt URL [--id ID] [--ca FILE] [--mobile] [--root DIR]

  --site ID    the id in site.yaml
  --mqtt URL   mqtt://host:1883 or mqtts://user@host:8883; a user's password is asked for,
               or read from AISLEWAY_MQTT_PASSWORD
  --id ID      this gateway's id in anchors.csv; by default the machine's name
  --ca FILE    the certificate of a private CA that signed the broker's
  --mobile     be a tracked device, as on a trolley
  --root DIR   only write the files, under DIR, to look at; change nothing else
END
}

fail() {
    echo "error: $1" >&2
    exit 1
}

site='' mqtt='' id='' ca='' mobile='' root=''
while [ $# -gt 0 ]; do
    case $1 in
    -h | --help) usage && exit 0 ;;
    --mobile) mobile=true && shift && continue ;;
    --site | --mqtt | --id | --ca | --root) [ $# -ge 2 ] || fail "$1 needs a value" ;;
    *) usage >&2 && fail "unknown option $1" ;;
    esac
    case $1 in
    --site) site=$2 ;;
    --mqtt) mqtt=$2 ;;
    --id) id=$2 ;;
    --ca) ca=$2 ;;
    --root) root=$2 ;;
    esac
    shift 2
done

checkout=$(cd "$(dirname "$0")/../.." && pwd)
settings=$root/etc/aisleway/gateway.env
password=${AISLEWAY_MQTT_PASSWORD:-}

[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "run it with sudo"
[ -z "$ca" ] || [ -r "$ca" ] || fail "cannot read $ca"
python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "Python 3.11 or later is needed, as in Raspberry Pi OS Bookworm"
if [ ! -f "$settings" ]; then
    if [ -z "$site" ] || [ -z "$mqtt" ]; then fail "a first install needs --site and --mqtt"; fi
    id=${id:-$(uname -n | cut -d. -f1)}
    [ "$id" != raspberrypi ] || fail "every new Pi is named raspberrypi; give this one an id of its own with --id"
fi
case $mqtt in
*://*:*@*) ;;
*@*)
    if [ -z "$password" ] && [ -t 0 ]; then
        printf "The broker's password: "
        trap 'stty echo' EXIT
        trap 'exit 130' INT
        stty -echo && IFS= read -r password && stty echo && echo
    fi
    ;;
esac

if [ -z "$root" ]; then
    apt-get update --quiet
    apt-get install --quiet --yes --no-install-recommends bluez python3-venv rfkill
fi
umask 022
python3 -m venv "$root/opt/aisleway"
pip=$root/opt/aisleway/bin/pip
"$pip" install --quiet --constraint "$checkout/requirements.lock" --requirement "$checkout/deploy/pi/requirements.txt"
"$pip" install --quiet --no-deps --force-reinstall "$checkout"

mkdir -p "$root/etc/aisleway" "$root/etc/systemd/system"
install -m 644 "$checkout/deploy/pi/aisleway-gateway.service" "$root/etc/systemd/system/"
[ -z "$ca" ] || install -m 644 "$ca" "$root/etc/aisleway/ca.pem"

umask 077
[ -f "$root/etc/aisleway/devices.csv" ] || echo 'id,key' >"$root/etc/aisleway/devices.csv"
touch "$settings"
keep() {
    [ -n "$2" ] || return 0
    {
        grep -v "^$1=" "$settings" || true
        printf '%s="%s"\n' "$1" "$(printf '%s' "$2" | sed 's/["\\$`]/\\&/g')"
    } >"$settings.new"
    mv "$settings.new" "$settings"
}
keep AISLEWAY_GATEWAY_SITE "$site"
keep AISLEWAY_GATEWAY_MQTT "$mqtt"
keep AISLEWAY_GATEWAY_ID "$id"
keep AISLEWAY_GATEWAY_MOBILE "$mobile"
keep AISLEWAY_MQTT_PASSWORD "$password"
keep AISLEWAY_MQTT_CA "${ca:+/etc/aisleway/ca.pem}"
[ -z "$root" ] || exit 0

systemctl daemon-reload
systemctl mask --now bluetooth.service
systemctl enable aisleway-gateway.service
systemctl restart aisleway-gateway.service
ready='import urllib.request as r; r.build_opener(r.ProxyHandler({})).open("http://127.0.0.1:9472/healthz", timeout=2)'
for _ in $(seq 30); do
    if python3 -c "$ready" 2>/dev/null; then
        echo "The gateway is scanning, and connected. Add its id and its place to the site's anchors.csv."
        exit 0
    fi
    sleep 1
done
journalctl --unit aisleway-gateway.service --lines 10 --no-pager >&2
fail "the gateway is installed and keeps trying, but is not ready; the lines above say why"
