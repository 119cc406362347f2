"""Problems from whatever names a molecule: a path, a built-in name, ase.Atoms or a PySCF Mole."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from gfjax._support.checks import require_float64
from gfjax.dft.xc import Functional
from gfjax.geometry import load_molecule

if TYPE_CHECKING:
    from gfjax.dft.gaussian.problem import GaussianProblem
    from gfjax.dft.planewave.problem import PlaneWaveProblem

XC = str | Callable[..., Any] | Functional


def gaussian_problem(
    system: Any,
    basis: Any = "def2-svp",
    xc: XC = "pbe",
    charge: int | None = None,
    spin: int | None = None,
    unrestricted: bool | None = None,
    density_fit: bool | str = True,
    grid_level: int = 3,
    *,
    ecp: Any = None,
    pseudo: Any = None,
    unit: str | None = None,
    frame: int | None = None,
    guess: str = "minao",
    moments: Sequence[float] | None = None,
    x2c: bool = False,
    point_charges: Any = None,
    hcore: Any = None,
    solvent: str | float | None = None,
    solvent_model: str | None = None,
) -> "GaussianProblem":
    """A Kohn-Sham or Hartree-Fock problem in a Gaussian basis. Names mean what they do in PySCF.

    Args:
        system: A path, a built-in name, `ase.Atoms`, or a PySCF `Mole`, which keeps its own basis,
            core potentials, charge and spin.
        basis: A name of PySCF's or of the Basis Set Exchange's, a file, or a dict of those by
            element, in which `"default"` covers the rest.
        xc: A functional's name, with any dispersion correction (`"b3lyp-d3bj"`), `"hf"`, a
            `Functional`, or a JAX function.
        charge: By default what `system` states, or else zero.
        spin: The number of unpaired electrons. By default what `system` states, or else zero.
        unrestricted: Whether each spin has its own orbitals. By default, only if there are
            unpaired electrons or initial moments.
        density_fit: True for a fitting basis that suits `basis`, False for exact integrals, or a
            fitting basis in any form that `basis` takes.
        grid_level: PySCF's level of the integration grid, from 0 to 9.
        ecp: Core potentials, in any form that `basis` takes. By default a basis brings those that
            it was made for.
        pseudo: GTH pseudopotentials, likewise.
        unit: `"angstrom"` or `"bohr"`, for a geometry that does not say.
        frame: Which geometry of a file with several; -1 is the last.
        guess: The start, by PySCF's name: `"minao"`, `"atom"`, `"huckel"`, `"mod_huckel"`,
            `"hcore"`, `"sap"` or `"vsap"`.
        moments: Up minus down electrons on each atom at the start. Their sum is the default spin.
        x2c: Whether to use the scalar-relativistic X2C Hamiltonian.
        point_charges: Rows of x, y and z in ångström and a charge, as in QM/MM.
        hcore: The whole one-electron Hamiltonian in the atomic orbitals, or a function that makes
            it from the PySCF `Mole`.
        solvent: A polarisable continuum, by the solvent's name or its dielectric constant.
        solvent_model: `"c-pcm"` (the default), `"cosmo"`, `"ief-pcm"` or `"ss(v)pe"`.

    Returns:
        The problem, for `solve`.

    Example:
        >>> import gfjax
        >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
        >>> round(float(gfjax.solve(problem).energy), 3)
        -1.117
    """
    keywords = dict(locals())
    from gfjax.dft.gaussian.settings import recipe

    require_float64()
    return recipe(**keywords).build()


def plane_wave_problem(
    system: Any,
    ecut: float = 20.0,
    xc: XC = "lda,vwn",
    fft_shape: Sequence[int] | None = None,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unrestricted: bool | None = None,
    vacuum: float | None = None,
    unit: str | None = None,
    frame: int | None = None,
) -> "PlaneWaveProblem":
    """A Kohn-Sham problem in plane waves up to `ecut` Ha, at Γ, with GTH pseudopotentials.

    A system with a cell is used as placed. Any other is centred in a box with `vacuum` bohr on each
    side. The other keywords are those of `gaussian_problem`.
    """
    from gfjax.dft.planewave.build import build_plane_wave_problem

    require_float64()
    molecule = load_molecule(system, charge=charge, spin=spin, unit=unit, frame=frame)
    box: dict[str, Any] = {} if vacuum is None else {"vacuum": vacuum}
    return build_plane_wave_problem(
        molecule, ecut=ecut, xc=xc, fft_shape=fft_shape, unrestricted=unrestricted, **box
    )
