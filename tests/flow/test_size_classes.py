import jax
import numpy as np
import pytest
from pyscf import dft, gto

import gfjax
from gfjax._support import padding
from gfjax.flow import size_classes
from gfjax.flow.scheme import lbfgs
from tests.compilations import compilations


def small(name, xc="lda,vwn", basis="sto-3g", **keywords):
    return gfjax.gaussian_problem(name, basis, xc, **keywords)


def test_a_loop_over_molecules_compiles_once_and_gives_true_shapes():
    with compilations() as names:
        for name, basis in (("H2", "3-21g"), ("H2O", "sto-3g"), ("LiH", "3-21g")):
            problem = small(name, basis=basis, grid_level=0)
            solution = gfjax.solve(problem)
            atoms = list(zip(problem.molecule.symbols, problem.molecule.positions, strict=True))
            mf = dft.RKS(gto.M(atom=atoms, unit="bohr", basis=basis, verbose=0), "lda,vwn")
            mf = mf.density_fit().set(conv_tol=1e-12)
            mf.grids.level = 0
            assert float(solution.energy) == pytest.approx(mf.kernel(), abs=1e-9)
            np.testing.assert_allclose(
                solution.orbital_energies, mf.mo_energy[mf.mo_occ > 0], atol=1e-5
            )
            c = np.asarray(problem.orthonormalizer) @ np.asarray(solution.orbitals)
            np.testing.assert_allclose(2 * c @ c.T, mf.make_rdm1(), atol=1e-4)
    assert names.count("jit(_advance_piece)") <= 1  # none if an earlier test has compiled it


@pytest.mark.parametrize(
    "keywords",
    [
        {"xc": "pbe"},
        {"xc": "b3lyp", "unrestricted": True},
        {"xc": "camb3lyp"},
        {"xc": "hf", "density_fit": False},
    ],
    ids=lambda keywords: keywords["xc"],
)
def test_common_kinds_of_problem_have_a_class(keywords):
    """An array that the classes lack would turn padding off in silence."""
    a, b = (size_classes.for_a_loop(small(name, **keywords), lbfgs()) for name in ("H2", "LiH"))
    assert padding.shapes(a) == padding.shapes(b) and padding.structure(a) == padding.structure(b)


def test_what_is_left_as_it_is():
    class Mine(gfjax.StepPolicy):
        def __call__(self, info):
            return 1.0

    def is_padded(problem, flow=None):
        return size_classes.for_a_loop(problem, flow or lbfgs()) is not problem

    h2 = small("H2", "hf")
    assert not is_padded(h2, gfjax.gf_ex())
    assert not is_padded(h2, gfjax.Flow(None, gfjax.Backtracking(Mine()), gfjax.LBFGS()))
    assert not is_padded(small("H2", "wb97m_v", grid_level=0))
    jax.eval_shape(lambda p: pytest.fail("padded") if is_padded(p) else None, h2)
    assert all(is_padded(h2) for _ in range(40))
