import json
import os

import numpy as np
import pytest

from gfjax._support.errors import InputError
from gfjax.runs import storage

FORM = storage.Format("sample", 2)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "a").write_bytes(b"old")
    with pytest.raises(InputError, match="No space"), storage.atomic_write(path) as file:
        file.write(b"new")
        raise OSError(28, "No space left on device")
    assert path.read_bytes() == b"old" and os.listdir(tmp_path) == ["a"]


def test_json_is_strict_and_versioned(tmp_path):
    storage.write_json(path := tmp_path / "a.json", FORM, {"x": np.array([1, np.nan, np.inf])})
    assert json.loads(path.read_text())["x"] == [1, None, None]
    assert storage.read_json(path, FORM._replace(version=3))["format_version"] == 2
    with pytest.raises(InputError, match="newer"):
        storage.read_json(path, FORM._replace(version=1))
    path.write_text(path.read_text()[:-5])
    with pytest.raises(InputError, match="damaged"):
        storage.read_json(path, FORM)


def test_no_damaged_byte_changes_what_is_read(tmp_path):
    storage.write_arrays(path := tmp_path / "a.npz", FORM, {"n": 1}, {"a/b": np.arange(3.0)})
    whole = path.read_bytes()
    for index in range(len(whole)):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 0x41]) + whole[index + 1 :])
        try:
            header, arrays = storage.read_arrays(path, FORM)
        except InputError:
            continue
        assert header["n"] == 1 and storage.plain(arrays) == {"a/b": [0, 1, 2]}


def test_one_holder_of_a_lock_at_a_time(tmp_path):
    for _ in range(2):
        with storage.locked(tmp_path), pytest.raises(InputError, match="Another run"):
            storage.locked(tmp_path).__enter__()
