"""Two processes of `jax.distributed` that speak over 127.0.0.1 alone."""

import os
import socket

import jax

HOST = "127.0.0.1"


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def environment():
    kept = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    return kept | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}


def join(port, rank):
    from jax._src import distributed, xla_bridge
    from jax._src.lib import _jax

    address = f"{HOST}:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=1200,
        heartbeat_timeout_seconds=1200,
    )
    # JAX has no setting for Gloo's address, and would take that of the machine's host name.
    gloo = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname=HOST)
    xla_bridge.register_backend_factory("cpu", lambda: xla_bridge.make_cpu_client(gloo))
