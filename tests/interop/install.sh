#!/bin/sh
# Installs into .cache/ the servers and tools that only `make interop` needs.
set -eu
cd "$(dirname "$0")/../.."
tools=$PWD/.cache/interop
azurite=$PWD/.cache/azurite
clients=$PWD/.cache/s3-clients

# Azurite needs a newer Node.js than many systems have, so Node.js and npm come from conda-forge too.
# Python 3.11 is the lowest that dynrep allows.
if [ ! "$tools/.installed" -nt tests/interop/install.sh ]; then
    command -v micromamba >/dev/null || {
        echo "make interop needs micromamba on the PATH, to install programs from conda-forge." >&2
        exit 1
    }
    echo "Installing MinIO, Kubernetes, etcd, Compose, Node.js and Python from conda-forge into $tools" >&2
    rm -rf "$tools"
    micromamba create --yes --quiet --prefix "$tools" --override-channels --channel conda-forge \
        minio-server kubernetes-server kubernetes-client etcd docker-compose 'nodejs>=22' python=3.11
    # The AWS CLI pins its Python and its libraries, so it gets a folder of its own.
    echo "Installing the AWS CLI and rclone from conda-forge into $clients" >&2
    rm -rf "$clients"
    micromamba create --yes --quiet --prefix "$clients" --override-channels --channel conda-forge 'awscli>=2' rclone
    echo "Installing Azurite with npm into $azurite" >&2
    PATH="$tools/bin:$PATH" npm install --prefix "$azurite" --ignore-scripts --no-audit --no-fund \
        --loglevel error azurite@3.37.0
    touch "$tools/.installed"
fi
