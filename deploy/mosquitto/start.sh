#!/bin/sh
# Gives Aisleway's own login the password from the environment, and keeps every other login.
set -eu
passwords=/mosquitto/data/passwords
touch "$passwords"
chmod 600 "$passwords"
mosquitto_passwd -b "$passwords" aisleway "$MQTT_PASSWORD"
[ "$(id -u)" != 0 ] || chown -R mosquitto /mosquitto/data
exec mosquitto -c /mosquitto/config/mosquitto.conf
