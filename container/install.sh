#!/bin/sh
# Installs the app and its locked dependencies into a new environment. Both container recipes call this.
# Usage: install.sh SOURCE_DIR PREFIX
set -eu
python3 -m venv "$2"
"$2/bin/pip" install --quiet --no-cache-dir --no-deps --require-hashes -r "$1/container/requirements.lock"
"$2/bin/pip" install --quiet --no-cache-dir --no-deps "$1"
"$2/bin/pip" check
# Apptainer passes the host's PYTHONPATH and home folder in. Workers inherit the environment, but not python -I.
sed -i '1s|^#!|#!/usr/bin/env -S -u PYTHONPATH -u PYTHONHOME PYTHONNOUSERSITE=1 PYTHONSAFEPATH=1 |' \
    "$2/bin/himce-bids" "$2/bin/himce" "$2/bin/dask"
chmod -R a+rX "$2"
