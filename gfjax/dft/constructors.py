"""Problems from whatever names a molecule: a path, a built-in name, ase.Atoms or a PySCF Mole."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from gfjax.dft.xc import Functional
from gfjax.geometry import load_molecule
from gfjax.problem import require_float64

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
) -> "GaussianProblem":
    """A Kohn-Sham or Hartree-Fock problem in a Gaussian basis. Names mean what they do in PySCF.

    `charge` and `spin` (unpaired electrons) default to what `system` states, or else to zero. A
    PySCF Mole keeps its own basis, core potentials, charge and spin. `density_fit` may name a
    fitting basis. Core potentials come by themselves with a basis that needs them; `ecp` and
    `pseudo` (GTH) name others. `unit` and `frame` say how to read a file.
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
