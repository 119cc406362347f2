import contextlib
import os
import threading
import traceback
import warnings

import ase.build
import pytest

import gfjax
from gfjax._support.warn import collected_warnings, warn
from tests.toys import ours


def test_a_warning_points_at_the_line_that_called_gfjax():
    problem = gfjax.gaussian_problem("LiH", "sto-3g", "hf", density_fit=False)
    with pytest.warns(gfjax.ConvergenceWarning) as caught:
        gfjax.solve(problem, max_steps=1)
    assert [w.filename for w in ours(caught)] == [__file__]


def test_a_collector_takes_its_own_category_on_its_own_thread():
    with warnings.catch_warnings(record=True, action="always") as shown:
        with collected_warnings() as outer, collected_warnings(gfjax.ConvergenceWarning) as inner:
            warn("slow", gfjax.ConvergenceWarning)
            warn("odd")
            thread = threading.Thread(target=warn, args=("elsewhere",))
            thread.start()
            thread.join()
        warn("after")
    assert (inner, outer) == (["slow"], ["odd"])
    assert [str(w.message) for w in ours(shown)] == ["elsewhere", "after"]


def test_a_warning_points_at_the_users_line_through_equinox():
    with pytest.warns(gfjax.GfjaxWarning) as caught:
        gfjax.Functional("scan_rvv10")
    assert {warning.filename for warning in ours(caught)} == {__file__}


def test_no_call_swaps_what_the_whole_process_shares(monkeypatch, tmp_path):
    def use(name):
        atoms = ase.build.molecule(name, calculator=gfjax.Calculator(basis="sto-3g", xc="hf"))
        atoms.get_forces()
        atoms.write(path := tmp_path / f"{name}.xyz")
        problem = gfjax.gaussian_problem(path, "gth-szv", "lda", pseudo="gth-pade", grid_level=0)
        gfjax.from_pyscf(gfjax.to_pyscf(atoms.calc.problem, atoms.calc.solution))
        gfjax.plane_wave_problem(name, 3, vacuum=3)
        return problem

    use("H2")  # libraries may do as they like while they are imported
    swaps = []

    def noted(function):
        def note(*arguments, **keywords):
            swaps.append("".join(traceback.format_stack(limit=4)))
            return function(*arguments, **keywords)

        return note

    with monkeypatch.context() as patch:
        for kind in (
            warnings.catch_warnings,
            contextlib.redirect_stdout,
            contextlib.redirect_stderr,
        ):
            patch.setattr(kind, "__enter__", noted(kind.__enter__))
        for module, name in [(os, "chdir"), (os, "putenv"), (warnings, "filterwarnings")]:
            patch.setattr(module, name, noted(getattr(module, name)))
        use("LiH")
    assert not swaps, "\n".join(set(swaps))
