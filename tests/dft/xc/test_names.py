import jax
import numpy as np
import pytest
from pyscf import dft
from pyscf.dft import libxc

from gfjax._support.errors import GfjaxWarning, InputError
from gfjax.dft.xc import Functional, resolve_functional

LOCAL = ["lda", "LDA,VWN", "svwn", "lda,vwn_rpa", "lda,pz", "lda,pz_mod", "lda,pw", "spw92"]
GRADIENT = [",lyp", "PBE", "blyp", "101,130"]
HYBRID = ["pbe0", "pbeh", "b3lyp", "b3lypg", "b3lyp5", "hyb_gga_xc_b3lyp5", "pbe50", "hf,lyp"]
HYBRID += ["bhandhlyp", "x3lyp"]
GRADIENT += ["bp86", "pbesol", "olyp"]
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
        ("r2scna", "Did you mean 'r2scan'"),
        ("r2scanl", "Laplacian"),
        ("pbe,mgga_c_cs", "Laplacian"),
        ("b2plyp", "double hybrid"),
        ("DSD-PBEP86-D3BJ", "double hybrid"),
        ("wb97m(2)", "double hybrid"),
        ("gga_x_lb", "no energy"),
        ("camy_b3lyp", "Yukawa"),
        ("m11", "Did you mean 'm11,m11'"),
        ("lyp", "Unknown"),
        ("lda_x_2d", "three dimensions"),
        ("lda_k_tf", "kinetic-energy"),
        ("0.2*sr_hf + pbe", "no range"),
        ("wb97x + cam-b3lyp", "different ranges"),
        ("wb97x-d", "dispersion"),
        ("pbe-d2", "D2 dispersion"),
        ("b3lyp-d3", "d3bj for D3.BJ., d3zero"),
        ("b97-3c", "3c"),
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


@pytest.mark.parametrize(
    "name",
    [
        "cam-b3lyp",
        "wb97x",
        "wb97m-v",
        "hse06",
        "lc_blyp",
        "m11,m11",
        "rsh(0.2, 0.8, -0.5) + b88, lyp",
    ],
)
def test_exact_exchange_at_each_range_is_pyscfs(name):
    functional = resolve_functional(name)
    omega, far, near = dft.numint.NumInt().rsh_and_hybrid_coeff(name)
    full, long, short = (
        0 if x is None else float(x)
        for x in (
            functional.exact_exchange,
            functional.long_range_exchange,
            functional.short_range_exchange,
        )
    )
    assert (functional.omega, full + long, full + short) == pytest.approx((omega, far, near))
    assert functional.is_range_separated and functional.is_hybrid == (full != 0)


def test_the_documented_names_stay_in_jax_and_others_go_to_the_host():
    modern = "r2scan tpss tpssh m06-2x bp86 pbesol bhandhlyp cam-b3lyp wb97x wb97x-v wb97m-v"
    assert not any(resolve_functional(name).on_host for name in modern.split())
    assert all(resolve_functional(name).on_host for name in ("revscan", "olyp", "b88, pw91"))


@pytest.mark.parametrize(
    "name, nlc, expected",
    [
        ("wb97m-v", None, ((1, 6, 0.01),)),
        ("wb97m-v", False, ()),
        ("wb97x", "", ()),
        ("pbe", "vv10", ((1, 5.9, 0.0093),)),
        ("0.5*b97m-v", "vv10", ((0.5, 6, 0.01),)),
    ],
)
def test_vv10_follows_the_name_and_nlc(name, nlc, expected):
    assert Functional(name, nlc=nlc).vv10 == expected


@pytest.mark.parametrize(
    "name, options, cause",
    [
        ("pbe", {"omega": 0.3}, "not range-separated"),
        ("wb97x", {"omega": -0.3}, "positive number"),
        ("wb97x", {"omega": "0.3"}, "positive number"),
        ("wb97x", {"long_range_exchange": 0.1}, "already has exact exchange"),
        ("pbe", {"long_range_exchange": 0.1}, "needs a range"),
        ("pbe", {"nlc": "rvv10"}, "Pass 'vv10'"),
        ("wb97m-d3bj", {"nlc": "vv10"}, "takes the place of VV10"),
        ("pbe", {"disp": True}, "disp is True"),
        ("pbe", {"disp": "d5"}, "Unknown dispersion"),
    ],
)
def test_bad_options_are_refused(name, options, cause):
    with pytest.raises(InputError, match=cause):
        Functional(name, **options)


def test_omega_is_not_differentiated_in_part():
    with pytest.raises(InputError, match="omega cannot be traced"):
        jax.grad(lambda omega: Functional("wb97x", omega=omega).exact_exchange)(0.3)


def test_a_functional_that_lacks_its_dispersion_warns():
    with pytest.warns(GfjaxWarning, match="fitted together with a dispersion"):
        resolve_functional("b97-d")


@pytest.mark.parametrize(
    "name, cause", [("pbe0", "exact exchange"), ("hse06", "range-sep"), ("b97m-v", "VV10")]
)
def test_a_semilocal_discretisation_refuses_the_rest_by_name(name, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}.*plane waves"):
        resolve_functional(name).require_semilocal("plane waves")


def test_a_sum_may_name_correlation_without_a_comma():
    functional = resolve_functional("b88 + 0.5*p86")
    assert functional.description == "GGA_X_B88 + 0.5 GGA_C_P86"
    assert libxc.parse_xc(functional.pyscf_name) == libxc.parse_xc("b88, 0.5*p86")
