"""Compiled programs that a later process finds without tracing."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gfjax._support.executables import stored_in, stored_program

TRACES = []
MATRIX = np.array([[4.0, 1.0], [1.0, 3.0]])


class Scaled(eqx.Module):
    matrix: jax.Array
    power: int = eqx.field(static=True)


def levels(scaled, shift):
    TRACES.append(None)
    return Scaled(jnp.linalg.eigvalsh(scaled.matrix) ** scaled.power + shift, 0), "label"


def on_the_host(x):
    return jax.pure_callback(np.sin, x, x)


def applied(function, x):
    return function(x)


def call(folder, function, *args):
    with stored_in(str(folder)):
        program = stored_program(function, args, False, dict)
        return program and program()


def test_a_program_is_traced_once_for_each_static_value_and_shape(tmp_path):
    TRACES.clear()
    cases = [(MATRIX, 1, 0), (2 * MATRIX, 1, 0), (MATRIX, 2, 0), (MATRIX, 1, 5), (np.eye(3), 1, 0)]
    for matrix, power, shift in cases * 2:
        found, label = call(tmp_path, levels, Scaled(matrix, power), shift)
        np.testing.assert_allclose(found.matrix, np.linalg.eigvalsh(matrix) ** power + shift)
        assert label == "label"
    assert len(TRACES) == len(list(tmp_path.iterdir())) == 4


def test_a_damaged_entry_is_replaced(tmp_path):
    call(tmp_path, levels, Scaled(MATRIX, 1), 0)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    TRACES.clear()
    for _ in range(2):
        found, _ = call(tmp_path, levels, Scaled(MATRIX, 1), 0)
        np.testing.assert_allclose(found.matrix, np.linalg.eigvalsh(MATRIX))
    assert len(TRACES) == 1


def test_callbacks_and_closures_are_not_stored(tmp_path):
    assert float(call(tmp_path, on_the_host, np.array(1.0))) == pytest.approx(np.sin(1.0))
    assert call(tmp_path, applied, lambda x: 2 * x, np.array(1.0)) is None
    assert not list(tmp_path.iterdir())


def test_another_process_runs_the_program_with_lapack_linked(tmp_path):
    script = (
        "import sys; sys.path.insert(0, sys.argv[1]); import test_executables as t\n"
        "found, _ = t.call(sys.argv[2], t.levels, t.Scaled(t.MATRIX, 1), 0)\n"
        "print(len(t.TRACES), round(float(found.matrix.sum()), 4))"
    )
    command = [sys.executable, "-c", script, __file__.rpartition("/")[0], tmp_path]
    printed = [subprocess.check_output(command, text=True).split() for _ in range(2)]
    assert printed == [["1", "7.0"], ["0", "7.0"]]
