#!/bin/sh
# Sets the password of Aisleway's own login from the environment, keeps every other login, and starts Mosquitto.
set -eu
passwords=/mosquitto/data/passwords
touch "$passwords"
chmod 600 "$passwords"
# The password goes by standard input, since every user of the machine can see arguments.
printf '%s\n' "$MQTT_PASSWORD" "$MQTT_PASSWORD" | mosquitto_passwd "$passwords" aisleway >/dev/null
[ "$(id -u)" != 0 ] || chown -R mosquitto /mosquitto/data
exec mosquitto -c /mosquitto/config/mosquitto.conf
