import gc

import jax
import jax.numpy as jnp
import pytest

from gfjax._support import memory_maps
from gfjax._support.compiling import jit


@pytest.mark.skipif(not memory_maps._MAPS.exists(), reason="needs Linux")
def test_many_shapes_stay_within_the_limit_on_memory_maps(tmp_path, monkeypatch):
    program = jit(lambda x: jnp.sort(jnp.sin(x)) @ jnp.cumsum(x))

    def counts(sizes):
        for size in sizes:
            assert program(jnp.zeros(size)) == 0
            yield memory_maps._count()

    jax.clear_caches()  # or earlier tests' programs could be freed between the counts
    gc.collect()
    first, *_, last = counts(range(2, 8))
    assert last > first  # or programs no longer hold maps, and the module can go
    limit = 2 * last - first
    (tmp_path / "limit").write_text(str(limit))
    monkeypatch.setattr(memory_maps, "_LIMIT", tmp_path / "limit")
    monkeypatch.setattr(memory_maps, "_kept", 0)
    assert max(counts(range(8, 28))) < limit
