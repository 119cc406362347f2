import gc
import importlib.metadata
import os

# Test problems are so small that making their machine code is most of the cost. The tests run in
# two processes, where threads of their own would only compete. Subprocesses inherit all this.
UNOPTIMISED = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
os.environ |= {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYSCF_MAX_MEMORY": "16000",  # MB; PySCF counts the programs that earlier tests left in memory
}
FAST_FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
# XLA aborts on a flag that it lacks.
if UNOPTIMISED and importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] = f"{FAST_FLAGS} {os.environ.get('XLA_FLAGS', '')}".strip()
gc.set_threshold(50_000, 20, 100)  # tracing makes millions of objects that JAX's caches keep

import jax  # noqa: E402
import pytest  # noqa: E402

import gfjax  # noqa: E402, F401  (turns float64 on before any test makes an array)
from gfjax._support import memory_maps  # noqa: E402

jax.config.update("jax_disable_most_optimizations", UNOPTIMISED)  # a plugin may have imported JAX


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share compiled programs, so they go to one worker. The docs' share none."""
    for item in items:
        if item.path.name != "test_docs.py":
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Between files, since no test may drop them."""
    memory_maps.make_room_for_programs()


@pytest.fixture(autouse=True)
def programs_are_kept(monkeypatch):
    """Or they could be dropped in any test that counts compilations."""
    monkeypatch.setattr(memory_maps, "_kept", 10**9)


@pytest.fixture
def optimised():
    """For the tests that run long enough to gain from optimised code."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", UNOPTIMISED)
