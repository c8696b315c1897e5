#!/bin/sh
# Gives Aisleway's own login the password from the environment, and keeps every other login.
set -eu
passwords=/mosquitto/data/passwords
touch "$passwords"
chmod 600 "$passwords"
# As an argument, every user of the machine could see it.
printf '%s\n' "$MQTT_PASSWORD" "$MQTT_PASSWORD" | mosquitto_passwd "$passwords" aisleway >/dev/null
[ "$(id -u)" != 0 ] || chown -R mosquitto /mosquitto/data
exec mosquitto -c /mosquitto/config/mosquitto.conf
