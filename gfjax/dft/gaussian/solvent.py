"""PySCF's polarisable continuum models, as an energy that is quadratic in the density."""

import math
import numbers
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pyscf import df, gto

from gfjax._support.buffers import adopt, round_up, zeros
from gfjax._support.errors import InputError, spelling_hint
from gfjax._support.memory import require_memory
from gfjax.dft.gaussian.repulsion import Coefficients, Pairs
from gfjax.dft.gaussian.shapes import shapes_are_fixed
from gfjax.dft.gaussian.term import Term
from gfjax.dft.xc import Functional
from gfjax.manifold import Scalar

MODELS = ("C-PCM", "COSMO", "IEF-PCM", "SS(V)PE")
_SURFACE_MULTIPLE = 128  # so that nearby geometries share one compiled program
_CHUNK = 4_000_000  # integrals computed at a time


class Solvent(Term):
    """½ v·Q v, for the solute's potential v on the cavity. Q v is the charge that it induces."""

    name: ClassVar[str] = "solvent"
    pairs: Pairs
    electronic: Float[Array, "surface pairs"]  # the potential of each pair of basis functions
    nuclear: Float[Array, " surface"]
    response: Float[Array, "surface surface"]

    def __call__(self, c: Coefficients, occupation: Scalar, functional: Functional) -> Scalar:
        density = occupation * jnp.sum(self.pairs.densities(c), axis=0)
        potential = self.nuclear - self.electronic @ density
        return potential @ (self.response @ potential) / 2


def with_solvent(mf: Any, solvent: str | float | None, model: str | None = None) -> Any:
    """`mf` in a solvent, given by its name or its dielectric constant."""
    if solvent is None:
        if model is not None:
            raise InputError("solvent_model needs a solvent; give one, such as solvent='water'.")
        return mf
    dielectric = _dielectric_constant(solvent)
    mf = mf.PCM()
    mf.with_solvent.method = _model("C-PCM" if model is None else model)
    if isinstance(solvent, str) and dielectric is None:
        mf.with_solvent.solvent = _known_solvent(solvent)
    else:
        mf.with_solvent.eps = dielectric
    return mf


def _dielectric_constant(solvent: Any) -> float | None:
    """None for a name. A number may come as text, from the command line."""
    if isinstance(solvent, str):
        try:
            solvent = float(solvent)
        except ValueError:
            return None
    if isinstance(solvent, bool) or not isinstance(solvent, numbers.Real) or not solvent >= 1:  # type: ignore[operator]
        raise InputError(
            f"The solvent is {solvent!r}; give a name such as 'water', or a dielectric constant "
            "of at least 1."
        )
    return float(solvent)


def _known_solvent(name: str) -> str:
    from pyscf.solvent import _solvent_data

    try:
        if name.strip():
            return _solvent_data.resolve_solvent_name(name)
    except (KeyError, ValueError, RuntimeError):
        pass
    raise InputError(
        f"Unknown solvent {name!r}.{spelling_hint(name, _solvent_data.solvent_db)} Give a name "
        "from pyscf.solvent.smd.solvent_db, or a dielectric constant."
    )


def _model(name: Any) -> str:
    def letters(text: str) -> str:
        return "".join(filter(str.isalnum, text)).upper()

    for model in MODELS:
        if letters(str(name)) == letters(model):
            return model
    raise InputError(f"gfjax does not have the solvent model {name!r}; use {', '.join(MODELS)}.")


def built_cavity(mf: Any) -> Any:
    """A copy of `mf.with_solvent` with its surface and matrices, or a refusal by name."""
    from pyscf.solvent.pcm import PCM

    given = mf.with_solvent
    if type(given) is not PCM or any(callable(getattr(PCM, key, None)) for key in vars(given)):
        raise InputError(
            f"gfjax does not have this solvent model ({type(given).__name__}); use mf.PCM(), with "
            f"the method {', '.join(MODELS)}."
        )
    if given.frozen:
        raise InputError("gfjax cannot mirror a frozen solvent; set with_solvent.frozen = False.")
    cavity = given.copy().set(method=_model(given.method), verbose=0).reset(mf.mol)
    cavity.eps = _dielectric_constant(given.eps)
    cavity.build()
    return cavity


def build_solvent(mf: Any) -> Solvent:
    mol, cavity = mf.mol, built_cavity(mf)
    points, exponents = cavity.surface["grid_coords"], cavity.surface["charge_exp"] ** 2
    count, (rows, columns) = len(points), np.tril_indices(mol.nao_nr())
    size = round_up(count, _SURFACE_MULTIPLE)
    if shapes_are_fixed():
        size = mol.natm * cavity.surface["ng"]
    require_memory(
        8 * size * (len(rows) + 6 * size),
        f"A solvent cavity of {count} points around {mol.nao_nr()} basis functions",
        "Use a smaller basis, or from_pyscf with a lower with_solvent.lebedev_order.",
    )
    electronic, nuclear, response = zeros(size, len(rows)), zeros(size), zeros(size, size)
    step = math.ceil(_CHUNK / len(rows))
    for start in range(0, count, step):
        chunk = slice(start, min(start + step, count))
        charges = gto.fakemol_for_charges(points[chunk], exponents[chunk])
        charges.cart = mol.cart
        electronic[chunk] = df.incore.aux_e2(mol, charges, aosym="s2ij").T
    nuclear[:count] = cavity.v_grids_n
    induced = np.linalg.solve(cavity._intermediates["K"], cavity._intermediates["R"])
    response[:count, :count] = (induced + induced.T) / 2
    pairs = (rows.astype(np.int32), columns.astype(np.int32), np.where(rows == columns, 1.0, 2.0))
    return Solvent(Pairs(*map(adopt, pairs)), adopt(electronic), adopt(nuclear), adopt(response))


def describe_solvent(mf: Any) -> dict[str, Any]:
    """All that decides the solvent's energy, as JSON values."""
    given = mf.with_solvent
    if given.radii_table is None:
        radii: Any = {"vdw_scale": float(given.vdw_scale), "r_probe": float(given.r_probe)}
    else:
        radii = {each: float(given.radii_table[gto.charge(each)]) for each in mf.mol.elements}
    return {
        "model": _model(given.method),
        "eps": float(given.eps) if math.isfinite(given.eps) else "inf",
        "lebedev_order": int(given.lebedev_order),
        "discretisation": given.surface_discretization_method.upper(),
        "radii": radii,
    }
