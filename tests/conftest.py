import jax
import pytest

import gfjax  # noqa: F401  (turns float64 on before any test makes an array)
from gfjax.flow import size_classes

# Test problems are so small that optimising their machine code is most of the cost.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def no_solves_counted():
    """Or the solve that earns a shape its own program could fall in any test."""
    size_classes._calls.cache_clear()


@pytest.fixture
def optimised():
    """For the tests that run long enough to gain from optimised code."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
