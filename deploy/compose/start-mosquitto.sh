#!/bin/sh
# Hashes the logins from the environment into Mosquitto's password file, then starts it.
set -euf
umask 077
passwords=/mosquitto/secrets/passwords
# shellcheck disable=SC2086  # a line for each word of MQTT_GATEWAYS
printf '%s\n' "packwatch:$MQTT_PASSWORD" $MQTT_GATEWAYS >"$passwords"
mosquitto_passwd -U "$passwords"
exec mosquitto -c /mosquitto/config/mosquitto.conf
