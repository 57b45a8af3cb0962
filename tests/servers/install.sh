#!/bin/sh
# Installs the system packages that the named servers lack: kafka, mosquitto, postgres, prometheus, alertmanager.
# `deploy` stands for the tools that the tests of deploy/ need, and `model` for those of tests/model/.
set -eu
PATH="$PATH:/usr/sbin:/usr/local/sbin"

has() { command -v "$1" >/dev/null 2>&1; }

has_java() {
    major=$(java -version 2>&1 | sed -n 's/.* version "\([0-9]*\).*/\1/p')
    [ "${major:-0}" -ge 17 ]
}

# spin calls gcc by that name, and its verifier needs the C library's headers.
has_c_compiler() { echo '#include <stdio.h>' | gcc -E - >/dev/null 2>&1; }

missing() {
    for server in "$@"; do
        case $server in
        kafka)
            has_java || printf ' java'
            has mvn || printf ' maven'
            ;;
        mosquitto) { has mosquitto && has mosquitto_passwd; } || printf ' mosquitto' ;;
        postgres) has initdb || ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 || printf ' postgresql' ;;
        prometheus) { has prometheus && has promtool; } || printf ' prometheus' ;;
        alertmanager) has prometheus-alertmanager || has alertmanager || printf ' prometheus-alertmanager' ;;
        deploy)
            has openssl || printf ' openssl'
            [ "$(uname)" != Linux ] || has systemd-analyze || printf ' systemd'
            ;;
        model)
            has spin || printf ' spin'
            has_c_compiler || printf ' gcc libc6-dev'
            ;;
        esac
    done
}

give_up() {
    echo "Missing from the PATH:$(echo "$1" | sed 's/java/java (17 or later)/')." >&2
    echo "$2 Install them with your package manager, and run this again." >&2
    exit 1
}

needed=$(missing "$@")
[ -n "$needed" ] || exit 0
has apt-get || give_up "$needed" "They can be installed from here only with apt."

sudo=
if [ "$(id -u)" != 0 ]; then
    echo "Installing with sudo apt-get:$needed" >&2
    { has sudo && sudo true; } || give_up "$needed" "apt needs root or sudo."
    sudo=sudo
fi
apt() { $sudo env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120 "$@"; }

# One broken source need not matter. If it does, the install says so.
apt update || true
packages=
for package in $needed; do
    if [ "$package" = java ]; then
        package=openjdk-17-jre-headless
        apt --simulate install $package >/dev/null 2>&1 || package=default-jre-headless
    fi
    packages="$packages $package"
done

# The tests start their own servers, so the packages' services must not start, now or at boot.
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
    trap '$sudo rm -f $policy' EXIT
    trap 'exit 1' HUP INT TERM
    printf '#!/bin/sh\nexit 101\n' | $sudo tee $policy >/dev/null
    $sudo chmod +x $policy
fi
echo "Installing$packages" >&2
apt install -y --no-install-recommends $packages >&2
for package in $packages; do
    case $package in
    mosquitto | postgresql | prometheus | prometheus-alertmanager)
        [ ! -d /run/systemd/system ] || $sudo systemctl --quiet disable --now "$package"
        ;;
    esac
done

needed=$(missing "$@")
[ -z "$needed" ] || give_up "$needed" "apt did not provide them."
