#!/usr/bin/env bash
# Compile solves with the real TPU compiler, on a machine with no TPU.
# Usage: tpu_compile.sh PYTHON [PATTERN], where PATTERN picks cases by name.
#
# JAX loads libtpu whenever it can be imported, and libtpu asks a cloud metadata server about its
# hardware. So it is kept out of every environment, and runs with that query off and no network.
set -euo pipefail
python=$1
release=$("$python" - <<'PY'
from importlib.metadata import requires
print(next(line for line in requires("jax") if line.startswith("libtpu")).partition(";")[0])
PY
)
folder=${XDG_CACHE_HOME:-$HOME/.cache}/gfjax-libtpu/${release//[^a-z0-9]/}
[ -d "$folder/libtpu" ] || "$python" -m pip install --quiet --no-deps --target "$folder" "$release"

isolated=(unshare --net)
[ "$(id -u)" = 0 ] || isolated+=(--map-root-user)
PYTHONPATH=$folder${PYTHONPATH:+:$PYTHONPATH} JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 \
    TPU_ACCELERATOR_TYPE=v5litepod-4 TPU_WORKER_HOSTNAMES=localhost TPU_LOG_DIR=disabled \
    "${isolated[@]}" "$python" "$(dirname "$0")/tpu_compile.py" "${@:2}"
