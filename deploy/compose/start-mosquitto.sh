#!/bin/sh
# Makes Mosquitto's password file from the secrets of the users named, and starts it.
set -eu
umask 077
for user in "$@"; do
    echo "$user:$(cat "/run/secrets/mqtt-$user")"
done >/etc/mosquitto/passwords
mosquitto_passwd -U /etc/mosquitto/passwords
exec mosquitto -c /etc/mosquitto/mosquitto.conf
