#!/bin/sh
# Fills secrets/, beside this script, with random passwords and Mosquitto's certificate. Keeps what is there.
# Its arguments are the sites, by default those of compose.yaml.
set -eu
cd "$(dirname "$0")"
command -v openssl >/dev/null || { echo "This needs openssl." >&2; exit 1; }

[ $# -gt 0 ] || set -- us eu edge
for site in "$@"; do
    # In lower case, because some file systems do not tell the cases apart.
    case $(printf %s "$site" | tr '[:upper:]' '[:lower:]') in
    controller | certificate | key)
        echo "A site may not be named $site: the secret mqtt-$site is not a site's password." >&2
        exit 1
        ;;
    '' | *[!a-z0-9_.-]*)
        echo "'$site' is not a site's name." >&2
        exit 1
        ;;
    esac
done

# The folder keeps other users out. Compose mounts each file alone, for containers that run as various users.
mkdir -p secrets
chmod 700 secrets
cd secrets
umask 022

make_password() {
    [ -s "$1" ] || printf %s "$(openssl rand -hex 24)" >"$1"
}
for name in agent-token client-token s3-secret postgres-password grafana-password mqtt-controller; do
    make_password "$name"
done
for site in "$@"; do
    make_password "mqtt-$site"
done
[ -s catalog-url ] || printf 'postgresql://dynrep:%s@postgres:5432/dynrep' "$(cat postgres-password)" >catalog-url

# Self-signed, so the clients trust this certificate and nothing else.
if [ ! -s mqtt-certificate ] || [ ! -s mqtt-key ]; then
    said=$(openssl req -x509 -newkey rsa:2048 -nodes -days 825 -subj /CN=mosquitto \
        -addext subjectAltName=DNS:mosquitto -keyout mqtt-key -out mqtt-certificate 2>&1) ||
        { echo "$said" >&2; exit 1; }
    chmod 644 mqtt-key
fi
echo "Grafana's user is admin, and its password is in $PWD/grafana-password"
