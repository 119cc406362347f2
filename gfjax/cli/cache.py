"""JAX's persistent compilation cache, for the length of a command."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """JAX's own environment variables win. A cache that cannot be used only costs time."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    wanted = {
        "jax_compilation_cache_dir": _usable_folder(),
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    previous = {name: getattr(jax.config, name) for name in wanted}
    for name, value in wanted.items():
        if name == "jax_compilation_cache_dir" or name.upper() not in os.environ:
            jax.config.update(name, value)
    reset_cache()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        for name, value in previous.items():
            jax.config.update(name, value)
        reset_cache()


def _usable_folder() -> str | None:
    if (chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR")) is not None:
        return chosen or None
    try:
        home = os.environ.get("XDG_CACHE_HOME", "")
        folder = (Path(home) if os.path.isabs(home) else Path.home() / ".cache") / "gfjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
    except (OSError, RuntimeError):
        return None
    return str(folder)
