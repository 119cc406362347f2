import jax
import numpy as np
import pytest
from pyscf.dft import libxc

from gfjax._support.errors import InputError
from gfjax.dft.xc import Functional, resolve_functional

LOCAL = ["lda", "LDA,VWN", "svwn", "lda,vwn_rpa", "lda,pz", "lda,pz_mod", "lda,pw", "spw92"]
GRADIENT = [",lyp", "PBE", "blyp", "101,130"]
HYBRID = ["pbe0", "pbeh", "b3lyp", "b3lypg", "b3lyp5", "hyb_gga_xc_b3lyp5", "pbe50", "hf,lyp"]
SUMS = ["0.2*HF + 0.8*b88, lyp", "0.5*b3lyp + 0.5*pbe0 - 1e-2*lda"]


@pytest.mark.parametrize("name", LOCAL + GRADIENT + HYBRID + SUMS)
def test_name_means_what_it_means_in_pyscf(name):
    functional = resolve_functional(name)
    u = np.random.default_rng(0).uniform(0.1, 1, (2, 4, 20))

    def reference(code):
        return libxc.eval_xc(code, u if libxc.is_gga(code) else u[:, 0], spin=1, deriv=0)[0]

    weights = np.asarray(functional.weights)
    expanded = sum(w * reference(part) for w, part in zip(weights, functional.parts, strict=True))
    np.testing.assert_allclose(expanded, reference(name), rtol=1e-13)
    np.testing.assert_array_equal(reference(functional.pyscf_name), reference(name))
    assert float(functional.exact_exchange) == pytest.approx(libxc.hybrid_coeff(name), abs=1e-15)
    assert functional.is_hybrid == libxc.is_hybrid_xc(name)
    assert functional.needs_gradient == libxc.is_gga(name)
    assert functional.needs_grid


def test_hartree_fock_needs_no_grid():
    functional = resolve_functional("HF")
    assert functional.is_hybrid and functional.exact_exchange == 1
    assert not functional.needs_grid and not functional.needs_gradient
    np.testing.assert_array_equal(functional.energy_density(np.ones((2, 3)), None), np.zeros(3))


def test_description_spells_out_the_parts():
    assert resolve_functional("lda").description == "LDA_X"
    assert resolve_functional("pbe0").description == "0.25 HF + 0.75 GGA_X_PBE + GGA_C_PBE"


def test_one_name_gives_one_tree_of_arrays():
    first, second = resolve_functional("b3lyp"), resolve_functional(" B3LYP")
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(first))
    assert resolve_functional(first) is first


@pytest.mark.parametrize(
    "name, cause",
    [
        ("b3lpy", "Did you mean 'b3lyp'"),
        ("lda,vwn,pz", "Unknown"),
        ("*", "Unknown"),
        ("99999", "no id 99999"),
        ("", "empty"),
        (" , ", "empty"),
        ("1e999*lda", "non-finite"),
        ("scan", "meta-GGA"),
        ("pbe,tpss", "meta-GGA"),
        ("cam-b3lyp", "range-separated"),
        ("hse06", "range-separated"),
        ("0.2*sr_hf + pbe", "range-separated"),
        ("lr_hf(0.3) + pbe", "range-separated"),
        ("vv10", "VV10"),
        ("b3lyp-d3bj", "dispersion"),
        ("PBE-D4", "dispersion"),
        ("b97-3c", "dispersion"),
        ("bp86", "GGA_C_P86"),
        (None, "NoneType"),
    ],
)
def test_refusal_is_one_line_that_names_the_cause(name, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        resolve_functional(name)
    assert "\n" not in str(refusal.value)


def test_exact_exchange_is_added_to_a_name_only_once():
    functional = Functional("0.7*pbe, pbe", exact_exchange=0.3)
    assert functional.is_hybrid and functional.exact_exchange == 0.3
    assert functional.pyscf_name is None
    with pytest.raises(InputError, match="already has exact exchange"):
        Functional("pbe0", exact_exchange=0.3)


@pytest.mark.parametrize("fraction", [np.nan, "0.2", np.ones(2), 1j, None])
def test_bad_exact_exchange_is_refused(fraction):
    with pytest.raises(InputError, match="one finite number"):
        Functional("pbe", exact_exchange=fraction)


def test_misshapen_densities_are_refused():
    with pytest.raises(InputError, match="first axis"):
        resolve_functional("lda").energy_density(np.ones(5), None)
    with pytest.raises(InputError, match="Pass grad_rho"):
        resolve_functional("pbe").energy_density(np.ones((1, 5)), None)
