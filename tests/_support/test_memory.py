import pytest

from gfjax._support import memory


@pytest.mark.parametrize(
    ("listing", "controller", "name", "none"),
    [
        ("0::/job/step/task\n", "", "memory.max", "max"),
        ("5:cpu:/\n4:memory:/job/step/task\n", "memory", "memory.limit_in_bytes", 2**63 - 4096),
    ],
)
def test_the_least_limit_of_nested_cgroups_holds(
    tmp_path, monkeypatch, listing, controller, name, none
):
    limits = {"": none, "job": 3000, "job/step": 5000, "job/step/task": none, "other": 10}
    for group, limit in limits.items():
        (tmp_path / controller / group).mkdir(parents=True, exist_ok=True)
        (tmp_path / controller / group / name).write_text(f"{limit}\n")
    (tmp_path / "own").write_text(listing)
    monkeypatch.delenv("GFJAX_MAX_MEMORY_GB", raising=False)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.memory_limit() == 3000
    (tmp_path / "own").unlink()
    assert memory.memory_limit() > 1e8
