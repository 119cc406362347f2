"""The Kohn-Sham energy in a Gaussian basis."""

import dataclasses
from typing import Any, NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from gfjax._support.errors import InputError
from gfjax._support.facts import Facts
from gfjax._support.trees import is_traced
from gfjax.dft.gaussian.preconditioner import Preconditioner
from gfjax.dft.gaussian.quadrature import Quadrature
from gfjax.dft.gaussian.repulsion import Repulsion
from gfjax.dft.gaussian.term import Term
from gfjax.dft.kohn_sham import KohnShamProblem, spin_blocks
from gfjax.dft.xc import Functional
from gfjax.geometry.molecule import Molecule
from gfjax.manifold import Orbitals, Scalar, Square, inner


@dataclasses.dataclass(frozen=True)
class Origin:
    """What a problem was built from."""

    molecule: Molecule
    mean_field: Any  # a PySCF object with the same settings, and no integrals or results
    settings: dict[str, Any]


class GaussianProblem(KohnShamProblem):
    """U holds the orbitals in Löwdin's orthonormal basis; `coefficients` gives PySCF's form."""

    initial_orbitals: Orbitals
    occupation: Scalar
    orthonormalizer: Float[Array, "functions basis"]  # X, with Xᵀ S X = I
    kinetic: Float[Array, "basis basis"]
    external: Float[Array, "basis basis"]  # nuclei and core potentials
    position: Float[Array, "3 basis basis"]
    nuclear_repulsion: Scalar
    nuclear_dipole: Float[Array, "3"]
    repulsion: Repulsion
    quadrature: Quadrature | None
    functional: Functional
    preconditioner: Preconditioner
    field: Float[Array, "3"] | None
    facts: Facts[Origin]
    terms: tuple[Term, ...] = ()

    def energy_terms(self, u: Orbitals) -> dict[str, Scalar]:
        f, c = self.occupation, spin_blocks(self.coefficients(u))
        hartree, exchange = self.repulsion(c, f)
        terms = {
            "kinetic": f * inner(u, self.kinetic @ u),
            "external": f * inner(u, self.external @ u),
            "hartree": hartree,
            "nuclear_repulsion": self.nuclear_repulsion,
        }
        if exchange is not None:
            terms["exact_exchange"] = self.functional.exact_exchange * exchange
        if self.quadrature is not None:
            terms["xc"] = self.quadrature.xc_energy(self.functional, c, f)
        terms |= {term.name: term(c, f, self.functional) for term in self.terms}
        if self.field is not None:
            terms["field"] = -self.field @ self.dipole(u)
        return terms

    def term_names(self) -> tuple[str, ...]:
        optional = {
            "exact_exchange": self.functional.is_hybrid,
            "xc": self.quadrature is not None,
            "field": self.field is not None,
        }
        present = (name for name, is_present in optional.items() if is_present)
        further = (term.name for term in self.terms)
        return ("kinetic", "external", "hartree", "nuclear_repulsion", *present, *further)

    def precondition(self, u: Orbitals, lagrange: Square, x: Orbitals) -> Orbitals:
        return self.preconditioner(u, x)

    @property
    def basis_mask(self) -> Bool[Array, " basis"]:
        return jnp.any(self.orthonormalizer != 0, axis=0)

    def coefficients(self, u: Orbitals) -> Float[Array, "*spin functions orbitals"]:
        """The orbitals in PySCF's basis functions."""
        return self.orthonormalizer @ u

    def density_matrix(self, u: Orbitals) -> Float[Array, "*spin functions functions"]:
        """As PySCF's `make_rdm1`: the total if restricted, else one for each spin."""
        c = self.coefficients(u)
        return self.occupation * c @ c.mT

    def dipole(self, u: Orbitals) -> Float[Array, "3"]:
        blocks = spin_blocks(u)
        electrons = jnp.einsum("smi,kmn,sni->k", blocks, self.position, blocks)
        return self.nuclear_dipole - self.occupation * electrons

    def with_field(self, field: ArrayLike) -> Self:
        """The same problem in a uniform electric field (atomic units), which adds -F·μ."""
        vector = jnp.asarray(field, self.occupation.dtype)
        if vector.shape != (3,) or not (is_traced(vector) or np.isfinite(vector).all()):
            raise InputError(f"The field is {field}; give three finite numbers.")
        return dataclasses.replace(self, field=vector)

    def with_positions(self, positions: ArrayLike) -> NoReturn:
        raise InputError(
            "Gaussian integrals come from PySCF, so JAX cannot move the nuclei or differentiate "
            "with respect to them. Use PySCF's gradients through to_pyscf, or plane waves."
        )

    @property
    def origin(self) -> Origin:
        return self.facts.read()

    @property
    def molecule(self) -> Molecule:
        return self.origin.molecule

    def describe(self) -> dict[str, Any]:
        applied = {} if self.field is None else {"field": np.asarray(self.field).tolist()}
        for term in self.terms:
            applied |= term.describe()
        return self.origin.settings | {"functional": self.functional.description} | applied
