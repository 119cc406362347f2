import jax
import pytest

import gfjax  # noqa: F401  (turns float64 on before any test makes an array)

# Test problems are so small that optimising their machine code is most of the cost.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def optimised():
    """For the tests that run long enough to gain from optimised code."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
