"""The reader, the choice of potentials, and plane waves with them."""

import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from pyscf.dft import libxc
from scipy.special import eval_legendre

import gfjax
from gfjax._support.compiling import jit
from gfjax._support.held import HeldFile
from gfjax._support.warn import collected_warnings
from gfjax.dft.planewave.build import build_plane_wave_problem
from gfjax.dft.pseudo.choice import choose_potentials
from gfjax.dft.pseudo.gth import load_pseudopotential
from gfjax.dft.pseudo.harmonics import solid_harmonics
from gfjax.dft.pseudo.made_for import is_made_for
from gfjax.dft.pseudo.upf import parse_upf
from gfjax.geometry.molecule import BOHR, Molecule
from tests.dft.pseudo.files import core_density, upf_text

PUBLIC = Path("/usr/share/espresso/pseudo")
LDA = gfjax.Functional("lda,vwn")
terms_at = jit(lambda problem, u: problem.energy_terms(u))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("symbol", ["H", "S", "Fe"])
def test_a_tabulated_gth_potential_has_the_analytic_transforms(symbol, version):
    exact, read = load_pseudopotential("gth-pade", symbol), parse_upf(upf_text(symbol, version), "")
    g = np.linspace(0, 30, 77)
    assert read.electrons[:3] == (*exact.electrons, 0, 0)[:3]
    np.testing.assert_allclose(read.local_transform(g), exact.local_transform(g), atol=2e-6)
    for ours, theirs in zip(read.channels, exact.channels, strict=True):
        np.testing.assert_allclose(ours.coupling, theirs.coupling, rtol=1e-11)
        np.testing.assert_allclose(ours.transforms(g), theirs.transforms(g), atol=2e-6)


@pytest.mark.parametrize("ell", range(5))
def test_harmonics_obey_the_addition_theorem(ell):
    a, b = np.random.default_rng(ell).normal(size=(2, 3))
    left, right = (
        np.array([sum(c * np.prod(x**p) for p, c in h.items()) for h in solid_harmonics(ell)])
        for x in (a, b)
    )
    size = np.linalg.norm(a) * np.linalg.norm(b)
    expected = (2 * ell + 1) / (4 * np.pi) * size**ell * eval_legendre(ell, a @ b / size)
    assert left @ right == pytest.approx(expected)


def test_methane_matches_quantum_espresso():
    """pw.x 6.7 with the shipped files: a 12 bohr cube, 25 Ha."""
    corners = np.array([[0, 0, 0], [1, 1, 1], [-1, -1, 1], [1, -1, -1], [-1, 1, -1]])
    positions = (3.175063 + 0.629118 * corners) / BOHR
    molecule = Molecule(tuple("CHHHH"), positions, (False,) * 5, cell=12 * np.eye(3))
    problem = build_plane_wave_problem(molecule, ecut=25, xc="lda,pz", pseudo="tm")
    assert problem.describe()["pseudopotential"] == "tm"
    assert gfjax.solve(problem, tol=1e-4).energy == pytest.approx(-8.032686645, abs=1e-5)


@pytest.mark.parametrize("spin", [0, 2])
def test_the_core_density_enters_the_functional_alone(tmp_path, spin):
    (path := tmp_path / "S.upf").write_text(upf_text("S", 2, core=True))
    positions = np.array([[4.1, 3.9, 4.2], [4.1, 3.9, 6.7], [6.6, 3.9, 4.2]])
    molecule = Molecule(("S", "H", "H"), positions, (False,) * 3, 0, spin, 8 * np.eye(3))
    plain, cored = (
        build_plane_wave_problem(molecule, ecut=8, pseudo=p) for p in (None, {"s": path})
    )
    with pytest.raises(gfjax.InputError, match="core density.*meta-GGA"), pytest.warns(match="PZ"):
        build_plane_wave_problem(molecule, xc="r2scan", pseudo={"S": path})
    u = plain.initial_orbitals
    expected, found = terms_at(plain, u), terms_at(cored, u)
    x = np.moveaxis(np.indices(plain.basis.grid), 0, -1) * 8 / plain.basis.grid[0]
    core = core_density(np.linalg.norm(x - positions[0], axis=-1)).ravel()
    rho = np.sum(np.asarray(plain.orbital_values(u)) ** 2, axis=-4).reshape(-1, core.size)
    rho = rho + core / 2 if spin else 2 * rho + core
    per_electron = libxc.eval_xc("lda,vwn", rho if spin else rho[0], spin // 2)[0]
    expected["xc"] = plain.basis.volume_element * per_electron @ rho.sum(axis=0)
    assert found == pytest.approx({name: float(x) for name, x in expected.items()}, abs=1e-5)


@pytest.mark.parametrize(
    "version, old, new, words",
    [
        (2, 'is_ultrasoft="F"', 'is_ultrasoft=".true."', "ultrasoft"),
        (1, "  NC\n", "  US\n", "ultrasoft"),
        (2, '"NC"', '"PAW"', "PAW"),
        (2, 'has_so="F"', 'has_so="T"', "spin-orbit"),
        (
            1,
            r"\Z",
            "<PP_ADDINFO>\n3S 1 0 0.5 2\n0 0.50\n-7 100 16 0.01\n</PP_ADDINFO>",
            "spin-orbit",
        ),
        (2, '"NC"', '"1/r"', "Coulomb"),
        (2, '"6.00"', '"5.98"', "fractional valence"),
        (2, '"6.00"', '"4.00"', "damaged.*charge of 4"),
        (2, 'element="S"', 'element="Xx"', "not an element"),
        (2, 'core_correction="F"', 'core_correction="T"', "no <PP_NLCC>"),
        (2, 'proj="3"', 'proj="2"', "3 projectors"),
        (2, 'angular_momentum="0"', 'angular_momentum="s"', "not a whole number"),
        (2, r'(?<=BETA.2 angular_momentum=")0', "1", "different angular momenta"),
        (2, r"(?<=<PP_LOCAL>\n)\S+", "NaN", "NaN"),
        (2, r"(?<=<PP_LOCAL>\n)\S+", "*****", "other than numbers"),
        (2, r"(?<=<PP_LOCAL>\n)\S+", "", "601 numbers where 602"),
        (1, r"(?<=Beta L\n)\d+", "400", "PP_BETA"),
        (1, r"\d(?= Number of nonzero)", "3", "PP_DIJ"),
        (2, r"(?s).+", "C 6 4\n0.34 2", "not a UPF file"),
    ],
)
def test_other_kinds_and_damage_are_refused_by_name(version, old, new, words):
    with pytest.raises(gfjax.InputError, match=words) as refusal:
        parse_upf(re.sub(old, new, upf_text("S", version)), "S.upf")
    assert "S.upf" in str(refusal.value) and "\n" not in str(refusal.value)


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_cut_short_anywhere_is_refused(version):
    text = upf_text("S", version)
    for end in range(0, len(text) - 30, len(text) // 40):
        with pytest.raises(gfjax.InputError):
            parse_upf(text[:end], "S.upf")


def test_fortran_exponents_are_read():
    text = upf_text("S", 1)
    odd = text.replace("E+0", "D+0").replace("E-0", "-00")
    plain, read = (parse_upf(x, "").short_range.values for x in (text, odd))
    np.testing.assert_array_equal(read, plain)


def test_files_are_chosen_by_element_and_labelled_by_content(tmp_path):
    sulphur, packed, hydrogen = (tmp_path / name for name in ("S.upf", "S.upf.gz", "H.upf"))
    sulphur.write_text(upf_text("S", 2))
    packed.write_bytes(gzip.compress(upf_text("S", 2).replace("\n", "\r\n").encode()))
    hydrogen.write_text(upf_text("H", 1))

    def label(pseudo):
        return choose_potentials(pseudo, ["S", "H"], LDA).label

    assert label([hydrogen, str(sulphur)]) == label({"S": packed, "H": hydrogen})
    assert re.fullmatch(r"H: gth-pade, S: UPF sha256:\w{12}", before := label({"S": sulphur}))
    sulphur.write_text(upf_text("S", 2, core=True))
    assert label({"S": sulphur}) != before
    refused = [
        ({"H": sulphur}, "potential for S, and is given for H"),
        (sulphur, "none for H"),
        ([sulphur, packed, hydrogen], "more than one potential for S"),
        ({"Sulphur": sulphur}, "element symbols"),
        ({"S": tmp_path / "absent.upf"}, "does not exist"),
        ("tm", "H, C, N and O, not S"),
        ("gth-pb", "Did you mean 'gth-pbe'"),
        (3, "pseudo is 3"),
    ]
    for pseudo, words in refused:
        with pytest.raises(gfjax.InputError, match=words):
            label(pseudo)


@pytest.mark.parametrize(
    "made_for, xc",
    [
        *((name, "lda,vwn") for name in ("PZ", "PWLDA", "pw-lda", "SLA+HL", "VWN-RPA", "PADE")),
        ("SLA WIG NOGX NOGC", "lda,pz"),
        ("LDA_X LDA_C_PW", "lda,pz"),
        ("XC-001L-012L-000I-000I-000I-000I", "lda,pz"),
        *((name, "pbe") for name in ("PBE", "SLA PW PBX PBC", "GGA_X_PBE+GGA_C_PBE")),
        ("SLA-PW-PBE-PBE", "pbe,pbe"),
        ("XC-000I-000I-101L-130L-000I-000I", "pbe"),
        ("XC-001I-004I-010I-008I-000I-000I", "pbesol"),
        *((name, "pbesol") for name in ("PBESOL", "SLA PW PSX PSC")),
        *((name, "blyp") for name in ("BLYP", "SLA LYP B88 BLYP")),
        *((name, "bp86") for name in ("BP", "SLA PZ B88 P86")),
        *((name, "pw91") for name in ("PW91", "SLA PW GGX GGC")),
        *((name, "revpbe") for name in ("REVPBE", "SLA PW REVX PBE")),
        *((name, "rpbe") for name in ("RPBE", "SLA PW HHNX PBC")),
        *((name, "wc,pbe") for name in ("WC", "SLA PW WCX PBC")),
        *((name, "olyp") for name in ("OLYP", "NOX LYP OPTX BLYP")),
        *((name, "tpss") for name in ("TPSS", "SLA PW TPSS TPSS")),
        *((name, "r2scan") for name in ("R2SCAN", "R2SCAN01", "XC-000I-000I-000I-000I-497L-498L")),
        ("NOX NOC HCTH HCTH", "hcth120"),
        ("PW86PBE", "pw86,pbe"),
        ("M06L", "m06-l"),
        ("SCAN", "scan"),
    ],
)
def test_a_potential_warns_only_for_another_functional(made_for, xc):
    """The spellings are those of Quantum ESPRESSO's XClib/qe_dft_list.f90, and of generators."""
    file = HeldFile("H.upf", upf_text("H", 2).replace('"PZ"', f'"{made_for}"'))
    others = {"lda,pz", "pbe", "pbesol"} - {"lda,pz" if "lda" in xc else xc.split(",pbe")[0]}
    with collected_warnings() as caught:
        choose_potentials(file, ["H"], gfjax.Functional(xc))
    assert not caught
    for other in others:
        with pytest.warns(gfjax.GfjaxWarning, match=re.escape(f"H for {made_for}")):
            choose_potentials(file, ["H"], gfjax.Functional(other))


@pytest.mark.parametrize(
    "made_for", ["HOME MADE", "PBE0", "HF", "PBC", "XC-000I-000I-099I", "9999", "_", "PW" * 999]
)
@pytest.mark.parametrize("xc", ["lda,pz", "pbe"])
def test_a_hybrid_or_unknown_functional_is_another(made_for, xc):
    assert not is_made_for(made_for, gfjax.Functional(xc))


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="needs Debian's quantum-espresso-data")
@pytest.mark.parametrize(
    "name, outcome",
    [
        ("C.UPF", 4),
        ("Mg.pz-n-vbc.UPF", 4),
        ("Si.pbe-rrkj.UPF", 5),
        ("Si.rel-pbe-rrkj.UPF", "spin-orbit"),
        ("Si_r.upf", "spin-orbit"),
        ("H.pbe-kjpaw.UPF", "PAW"),
        ("Rh.pbe-rrkjus_lb.UPF", "ultrasoft"),
        ("H_US.van", "not a UPF file"),
    ],
)
def test_public_files(name, outcome):
    text = (PUBLIC / name).read_text()
    if isinstance(outcome, int):
        assert parse_upf(text, name).projector_count == outcome
    else:
        with pytest.raises(gfjax.InputError, match=outcome):
            parse_upf(text, name)
