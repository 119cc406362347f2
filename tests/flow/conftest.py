import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def quick_compilation():
    """These problems are so small that optimising their machine code is all of the cost."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
