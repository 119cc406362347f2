"""Problems from whatever names a molecule: a path, a built-in name, ase.Atoms or a PySCF Mole."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from gfjax._support.checks import require_float64
from gfjax.dft.electrons import Electrons
from gfjax.dft.xc import Functional

if TYPE_CHECKING:
    from gfjax.dft.gaussian.problem import GaussianProblem
    from gfjax.dft.planewave.problem import PlaneWaveProblem
    from gfjax.dft.realspace.problem import RealSpaceProblem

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
    smearing: float | None = None,
    smearing_method: str | None = None,
    bands: int | None = None,
    devices: Sequence[Any] | None = None,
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
            unpaired electrons or initial moments. False with unpaired electrons is ROHF or ROKS.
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
        smearing: A width in Ha. The flow then minimises the free energy, over the occupations too,
            at the given spin.
        smearing_method: `"fermi"` (the default) or `"gaussian"`.
        bands: How many orbitals of each spin a smeared problem carries. By default, enough.
        devices: Build the problem split over these, as `shard` would split it. With
            `jax.distributed`, give `jax.devices()` in every process: each then builds and holds
            only its own share of the fitted integrals and the grid.

    Returns:
        The problem, for `solve`.

    Example:
        >>> import gfjax
        >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
        >>> round(float(gfjax.solve(problem).energy), 3)
        -1.117
    """
    keywords = dict(locals())
    from gfjax._support.devices import mesh_of
    from gfjax.dft.gaussian.settings import recipe

    require_float64()
    settings = recipe(**keywords)
    problem: GaussianProblem = (
        settings.build() if devices is None else settings.build_over(mesh_of(devices))
    )
    return problem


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
    pseudo: Any = None,
    moments: Sequence[float] | None = None,
    smearing: float | None = None,
    smearing_method: str | None = None,
    bands: int | None = None,
) -> "PlaneWaveProblem":
    """A Kohn-Sham problem in plane waves at Γ, with norm-conserving pseudopotentials.

    Args:
        system: A path, a built-in name or `ase.Atoms`. One with a cell is used as placed, and any
            other is centred in a box.
        ecut: The highest kinetic energy of a plane wave, in Ha.
        xc: A semilocal functional's name, a `Functional`, or a JAX function.
        fft_shape: The density's grid. By default, the smallest quick one with no aliasing.
        charge: As for `gaussian_problem`, as are `spin`, `unrestricted`, `unit`, `frame`,
            `moments`, `smearing`, `smearing_method` and `bands`.
        vacuum: The room on each side of a molecule that has no cell, in bohr. By default 7.
        pseudo: The name of a GTH table, `"tm"` for the shipped Troullier-Martins potentials, UPF
            files, or a dict of those by element. By default, the GTH table of the functional.

    Returns:
        The problem, for `solve`.

    Example:
        >>> import gfjax
        >>> problem = gfjax.plane_wave_problem("H2", ecut=3.0, vacuum=3.0)
        >>> problem.describe()["pseudopotential"]
        'gth-pade'
    """
    keywords = dict(locals())
    from gfjax.dft.planewave.build import build_plane_wave_problem

    own = ("ecut", "fft_shape") if vacuum is None else ("ecut", "fft_shape", "vacuum")
    problem: PlaneWaveProblem = _with_pseudopotentials(build_plane_wave_problem, keywords, own)
    return problem


def real_space_problem(
    system: Any,
    spacing: float | None = None,
    radius: float = 7.0,
    xc: XC = "lda,vwn",
    pseudo: Any = None,
    *,
    patches: bool = True,
    charge: int | None = None,
    spin: int | None = None,
    unrestricted: bool | None = None,
    unit: str | None = None,
    frame: int | None = None,
    moments: Sequence[float] | None = None,
    smearing: float | None = None,
    smearing_method: str | None = None,
    bands: int | None = None,
) -> "RealSpaceProblem":
    """A Kohn-Sham problem for an isolated molecule, on a uniform grid with finite differences.

    Args:
        system: A path, a built-in name or `ase.Atoms`.
        spacing: The distance between points, in bohr. By default from 0.12 to 0.2, as the hardest
            pseudopotential needs.
        radius: The orbitals are zero further than this from every atom, in bohr.
        xc: A semilocal functional's name, a `Functional`, or a JAX function.
        pseudo: As for `plane_wave_problem`.
        patches: Whether to sum the functional near the atoms on small grids that move with them.
            They lower the egg-box error of a fine grid. Without them a gradient is cheaper.
        charge: As for `gaussian_problem`, as are `spin`, `unrestricted`, `unit`, `frame`,
            `moments`, `smearing`, `smearing_method` and `bands`.

    Returns:
        The problem, for `solve`.

    Example:
        >>> import gfjax
        >>> problem = gfjax.real_space_problem("H2", spacing=0.5, radius=5, pseudo="tm")
        >>> round(float(gfjax.solve(problem).energy), 1)
        -1.1
    """
    keywords = dict(locals())
    from gfjax.dft.realspace.build import build_real_space_problem

    own = ("spacing", "radius", "patches")
    problem: RealSpaceProblem = _with_pseudopotentials(build_real_space_problem, keywords, own)
    return problem


def _with_pseudopotentials(
    build: Callable[..., Any], keywords: dict[str, Any], own: Sequence[str]
) -> Any:
    require_float64()
    electrons = Electrons.among(keywords)
    molecule = electrons.load(keywords["system"], keywords)
    passed = {key: keywords[key] for key in ("xc", "pseudo", *own)}
    return electrons.fill(
        build(molecule, unrestricted=electrons.needs_two_blocks(molecule), **passed)
    )
