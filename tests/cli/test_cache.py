import os

import jax
import numpy as np
import pytest

import gfjax
from gfjax.cli.cache import compilation_cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (folder := tmp_path / "above" / "cache").mkdir(parents=True, mode=0o755)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    return folder


def folder_in_use():
    with compilation_cache():
        return jax.config.jax_compilation_cache_dir


@pytest.mark.parametrize(
    ("part", "mode"), [(".", 0o777), (".", 0o1777), (".", 0o770), ("..", 0o777), ("entry", 0o666)]
)
def test_a_cache_that_others_can_write_to_is_not_used(folder, part, mode):
    (folder / "entry").touch(0o644)
    assert folder_in_use() == str(folder)
    (folder / part).chmod(mode)
    with pytest.warns(gfjax.GfjaxWarning, match="other users can write"):
        assert folder_in_use() is None


def test_a_sticky_parent_is_safe_and_another_users_folder_is_not(folder, monkeypatch):
    folder.parent.chmod(0o1777)
    assert folder_in_use() == str(folder)
    if os.geteuid() == 0:
        os.chown(folder, 12345, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: 12345)
    with pytest.warns(gfjax.GfjaxWarning, match="other users can write"):
        assert folder_in_use() is None


def test_a_damaged_entry_is_replaced(folder):
    def run():
        with compilation_cache():
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            return jax.jit(lambda x: 3 * x + 1)(np.ones(3)).tolist()

    assert run() == [4] * 3
    [entry] = folder.iterdir()
    entry.write_bytes(cut := entry.read_bytes()[:40])
    assert run() == [4] * 3 and len(entry.read_bytes()) > len(cut)
    written = entry.stat().st_mtime_ns
    assert run() == [4] * 3 and entry.stat().st_mtime_ns == written
