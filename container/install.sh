#!/bin/sh
# Installs the app and its locked dependencies into a new environment. Both container recipes call this.
# Usage: install.sh SOURCE_DIR PREFIX
set -eu
python3 -m venv "$2"
"$2/bin/pip" install --quiet --no-cache-dir --no-deps --require-hashes -r "$1/container/requirements.lock"
"$2/bin/pip" install --quiet --no-cache-dir --no-deps "$1"
"$2/bin/pip" check
# Apptainer passes the host's PYTHONPATH and home folder in; -I makes Python ignore both.
sed -i '1s/$/ -I/' "$2/bin/himce-bids" "$2/bin/himce" "$2/bin/dask"
chmod -R a+rX "$2"
