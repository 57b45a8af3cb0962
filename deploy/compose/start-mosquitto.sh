#!/bin/sh
# Makes Mosquitto's password file from the secrets of the users named, and starts it.
# One user is the controller, as controller@dynrep or as plain controller. The others are the sites.
set -eu
umask 077
controller=
for user in "$@"; do
    secret=mqtt-$user
    case $user in controller | controller@dynrep)
        if [ -n "$controller" ]; then
            echo "A site may not be named controller: it would get the controller's password." >&2
            exit 1
        fi
        controller=$user
        secret=mqtt-controller
        ;;
    esac
    password=$(cat "/run/secrets/$secret")
    echo "$user:$password"
done >/etc/mosquitto/passwords
mosquitto_passwd -U /etc/mosquitto/passwords

# The mounted files are read-only, so copies give the controller's rights to the login that it uses.
sed "s/^user controller@dynrep\$/user ${controller:-controller@dynrep}/" /etc/mosquitto/acl >/etc/mosquitto/acl.used
sed 's/^acl_file .*\/acl$/&.used/' /etc/mosquitto/mosquitto.conf >/etc/mosquitto/mosquitto.conf.used
exec mosquitto -c /etc/mosquitto/mosquitto.conf.used
