"""The Kohn-Sham energy in a Gaussian basis."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int
from pyscf import gto

from gfjax._support.devices import mesh_of
from gfjax._support.errors import InputError
from gfjax._support.facts import Facts
from gfjax._support.padding import Shape
from gfjax._support.trees import cast, full_precision, is_sharded, is_traced
from gfjax.dft.gaussian.coefficients import carrier, nearest_orthonormal, occupied_coefficients
from gfjax.dft.gaussian.fock import RoughModel
from gfjax.dft.gaussian.nuclear.derivatives import Nuclei, with_gradients
from gfjax.dft.gaussian.preconditioner import Preconditioner
from gfjax.dft.gaussian.quadrature import Quadrature
from gfjax.dft.gaussian.repulsion import Repulsion
from gfjax.dft.gaussian.size_classes import class_shapes
from gfjax.dft.gaussian.splitting import split_problem, useful_devices
from gfjax.dft.gaussian.starts import Explorer
from gfjax.dft.gaussian.term import Term
from gfjax.dft.kohn_sham import KohnShamProblem, Populations, spin_blocks
from gfjax.dft.xc import Functional
from gfjax.geometry.molecule import Molecule
from gfjax.manifold import Orbitals, Scalar, Square, inner
from gfjax.problem import Problem

_FAR = 0.8  # the cosine of a rotation after which the preconditioner is made anew


@dataclasses.dataclass(frozen=True)
class Origin:
    """What a problem was built from."""

    molecule: Molecule
    mean_field: Any  # a PySCF object with the same settings, and no integrals or results
    settings: dict[str, Any]
    # What the object held and its settings cannot give again, by PySCF's names: _eri, _cderi, and
    # the values of a user's get_hcore and energy_nuc.
    held: dict[str, Any] = dataclasses.field(default_factory=dict)
    start_is_given: bool = False


class GaussianProblem(KohnShamProblem):
    """A Kohn-Sham or Hartree-Fock problem in a Gaussian basis, from `gaussian_problem`.

    U holds the orbitals in Löwdin's orthonormal basis; `coefficients` gives PySCF's form.

    Example:
        >>> import gfjax
        >>> gfjax.gaussian_problem("H2", "sto-3g", "hf").initial_orbitals.shape
        (2, 1)
    """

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
    nuclei: Nuclei
    terms: tuple[Term, ...] = ()

    orbitals_advice: ClassVar[str] = (
        "Give PySCF's mo_coeff to with_coefficients. If the orbitals are of another basis, or of a "
        "geometry where more or less is pruned, give it their problem too, as source."
    )

    @full_precision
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
        terms = with_gradients(self, terms, c)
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

    @full_precision
    def precondition(self, u: Orbitals, lagrange: Square, x: Orbitals) -> Orbitals:
        return self.preconditioner(u, x)

    def hessian_product(self, u: Orbitals, d: Orbitals) -> Orbitals:
        """The Hessian on the manifold at `u`, applied to the tangent `d`."""
        is_plain = isinstance(self.quadrature, Quadrature) and not self.runs_user_code
        return (_hessian_product if is_plain else Problem.hessian_product)(self, u, d)

    def on_cores(self, devices: Sequence[Any]) -> Self:
        if self.runs_user_code or len(chosen := devices[: useful_devices(self)]) < 2:
            return self
        return split_problem(self, mesh_of(chosen))

    def size_classes(self) -> list[list[Shape]]:
        # VV10's sum over pairs of points skips no padding.
        return [] if self.functional.has_vv10 else class_shapes(self)

    def starts(self, random: np.random.Generator) -> Iterator[tuple[str, Self]]:
        if model := self.rough_model():
            for label, start in Explorer(model, self.origin.mean_field, random).starts():
                yield label, self.started_at(start)

    def hops(self, u: Orbitals, random: np.random.Generator) -> Iterator[tuple[str, Self]]:
        if model := self.rough_model():
            explorer = Explorer(model, self.origin.mean_field, random)
            for label, start in explorer.hops(np.asarray(spin_blocks(u), float)):
                yield label, self.started_at(start)

    @property
    def basis_mask(self) -> Bool[Array, " basis"]:
        return jnp.any(self.orthonormalizer != 0, axis=0)

    @full_precision
    def coefficients(self, u: Orbitals) -> Float[Array, "*spin functions orbitals"]:
        """The orbitals in PySCF's basis functions.

        Args:
            u: Orbitals, such as `solution.orbitals`.

        Returns:
            The occupied columns of PySCF's `mo_coeff`, not made canonical. If unrestricted, a
            block for each spin, the smaller one padded with zero columns.

        Example:
            >>> import gfjax
            >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
            >>> problem.coefficients(problem.initial_orbitals).shape
            (2, 1)
        """
        return self.orthonormalizer @ u

    def with_coefficients(self, coefficients: Any, source: Any = None) -> Self:
        """The same problem, started from occupied orbitals in PySCF's form. Not for traced code.

        They are made orthonormal, so those of a nearby geometry will do.

        Args:
            coefficients: A matrix with a column for each occupied orbital, or a pair of them by
                spin. Zero columns are padding. One matrix serves both spins of an unrestricted
                problem, each of which takes its first columns.
            source: The problem or PySCF Mole that they belong to, if its basis is another or its
                atoms have moved. The orbitals follow their atoms, and are projected on this basis.

        Returns:
            A problem with the same energy and other initial orbitals.

        Example:
            >>> import gfjax
            >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
            >>> c = problem.coefficients(gfjax.solve(problem).orbitals)
            >>> larger = gfjax.gaussian_problem("H2", "6-31g", "hf")
            >>> larger.with_coefficients(c, source=problem).initial_orbitals.shape
            (4, 1)
        """
        self.require_single("with_coefficients", (coefficients, self.orthonormalizer))
        x = np.asarray(self.orthonormalizer, float)
        if source is None:
            to_orthonormal = np.linalg.pinv(x)
        else:
            if isinstance(getattr(source, "base", source), GaussianProblem):  # or one smeared, say
                source = source.origin.mean_field.mol
            if not isinstance(source, gto.Mole) or not source._built:
                raise InputError(
                    f"The source is a {type(source).__name__}; give a Gaussian problem or a built "
                    "PySCF Mole."
                )
            mol = self.origin.mean_field.mol
            to_orthonormal = carrier(x[: mol.nao_nr()], mol, source)
        blocks = occupied_coefficients(coefficients, to_orthonormal.shape[1], self.counts)
        blocks = [to_orthonormal @ block for block in blocks]
        u = nearest_orthonormal(blocks, self.initial_orbitals.shape[-1])
        problem = self
        if self._is_far(u) and (model := self.rough_model()):
            problem = self.started_at(model.at_orbitals(u))
        return problem.with_initial_orbitals(u.reshape(self.initial_orbitals.shape))

    def _is_far(self, u: Float[np.ndarray, "spin basis orbitals"]) -> bool:
        if is_traced(self.preconditioner):
            return False
        cosines = np.linalg.svd(u.mT @ np.asarray(self.preconditioner.occupied), compute_uv=False)
        return bool(np.sum(cosines > _FAR) < sum(self.counts))

    def rough_model(self) -> RoughModel | None:
        """What starts are made from; None if the arrays are traced, padded or sharded."""
        if is_traced((self.external, self.repulsion, self.facts)):
            return None
        mol, x = self.origin.mean_field.mol, np.asarray(self.orthonormalizer, float)
        is_padded = len(x) != mol.nao_nr() or not x.any(axis=0).all()
        is_padded |= max(self.counts) != self.initial_orbitals.shape[-1]
        is_padded |= len(self.counts) * float(self.occupation) != 2
        if is_padded or is_sharded(self):
            return None
        core = np.asarray(self.kinetic, float) + np.asarray(self.external, float)
        return RoughModel(mol, x, core, self.repulsion, self.functional, self.counts)

    def started_at(self, preconditioner: Preconditioner) -> Self:
        """The same problem with a start from its `rough_model`."""
        old = self.initial_orbitals
        u = jnp.asarray(np.asarray(preconditioner.occupied, old.dtype).reshape(old.shape))
        return dataclasses.replace(
            self, initial_orbitals=u, preconditioner=cast(preconditioner, old.dtype)
        )

    @full_precision
    def density_matrix(self, u: Orbitals) -> Float[Array, "*spin functions functions"]:
        """The density matrix, as from PySCF's `make_rdm1`.

        Args:
            u: Orbitals, such as `solution.orbitals`.

        Returns:
            The total if restricted, else one for each spin.

        Example:
            >>> import gfjax
            >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
            >>> problem.density_matrix(problem.initial_orbitals).shape
            (2, 2)
        """
        c = self.coefficients(u)
        return self.occupation * c @ c.mT

    def populations(self, u: Orbitals) -> Populations:
        mol, owners = self.origin.mean_field.mol, len(self.molecule.symbols)
        x = np.asarray(self.orthonormalizer, float)[: mol.nao_nr()]
        overlap, atoms = mol.intor_symmetric("int1e_ovlp"), nearest_atoms(mol, self.molecule)
        of_function = np.repeat(atoms, np.diff(mol.aoslice_by_atom()[:, 2:])[:, 0])
        by_spin = (x @ block for block in self.orbitals_by_spin(u))
        electrons = [
            np.bincount(of_function, np.sum(c * (overlap @ c), 1), owners) for c in by_spin
        ]
        nuclei = np.bincount(atoms, mol.atom_charges(), owners)
        return Populations("mulliken", nuclei, np.array(electrons))

    @full_precision
    def dipole(self, u: Orbitals) -> Float[Array, "3"]:
        blocks = spin_blocks(u)
        electrons = jnp.einsum("smi,kmn,sni->k", blocks, self.position, blocks)
        return self.nuclear_dipole - self.occupation * electrons

    def with_field(self, field: ArrayLike) -> Self:
        """The same problem in a uniform electric field F, which adds -F·μ to the energy.

        Args:
            field: Three numbers, in atomic units. They may be traced.

        Returns:
            The problem with the further term "field".

        Example:
            >>> import gfjax
            >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
            >>> "field" in problem.with_field([0, 0, 0.01]).term_names()
            True
        """
        vector = jnp.asarray(field, self.occupation.dtype)
        if vector.shape != (3,) or not (is_traced(vector) or np.isfinite(vector).all()):
            raise InputError(f"The field is {field}; give three finite numbers.")
        return dataclasses.replace(self, field=vector)

    @property
    def positions(self) -> Float[Array, "atoms 3"]:
        """Those of the atoms, in bohr."""
        return self.nuclei.positions

    def as_stack_of(self, members: Sequence["GaussianProblem"]) -> "GaussianProblem":
        is_mixed = len({member.unrestricted for member in members}) > 1
        return self.with_mixed_spins() if is_mixed else self

    def with_mixed_spins(self) -> "GaussianProblem":
        """Marked as in a stack of restricted and unrestricted members."""
        if self.quadrature is None:
            return self
        grid = dataclasses.replace(self.quadrature, mixed_spins=True)
        return dataclasses.replace(self, quadrature=grid)

    def with_positions(self, positions: ArrayLike) -> "GaussianProblem":
        """The same atoms moved, with their integrals and grid made anew.

        Args:
            positions: A row for each atom, in bohr. They may be traced by `grad`, `jvp`, `jit` and
                `vmap`, but not differentiated twice.

        Returns:
            A problem with the same initial orbitals, or with a new guess if an atom has moved by
            more than 0.5 Å among the others.

        Example:
            >>> import gfjax
            >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
            >>> moved = problem.with_positions([[0, 0, 0], [0, 0, 1.4]])
            >>> print(f"{gfjax.solve(moved).energy:.4f}")
            -1.1167
        """
        from gfjax.dft.gaussian.nuclear.moving import with_positions

        return with_positions(self, positions)

    def forces(self, u: Orbitals) -> Float[Array, "atoms 3"]:
        """-∂E/∂R at fixed U: the forces on the atoms, if U is converged.

        Args:
            u: Orbitals, such as `solution.orbitals`.

        Returns:
            A row for each atom, in Ha/bohr. The basis functions and the grid move with the atoms.

        Example:
            >>> import gfjax
            >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
            >>> problem.forces(gfjax.solve(problem).orbitals).shape
            (2, 3)
        """
        from gfjax.dft.gaussian.nuclear.moving import forces

        return forces(self, u)

    @property
    def origin(self) -> Origin:
        return self.nuclei.placed(self.facts.read())

    @property
    def molecule(self) -> Molecule:
        """The atoms, charge and spin. Not for traced code."""
        return self.origin.molecule

    def describe(self) -> dict[str, Any]:
        applied = {} if self.field is None else {"field": np.asarray(self.field).tolist()}
        return self.origin.settings | {"functional": self.functional.description} | applied


@eqx.filter_custom_jvp
@full_precision
def _hessian_product(problem: GaussianProblem, u: Orbitals, d: Orbitals) -> Orbitals:
    """A lone product also needs the gradient, so one pass over the grid gives both."""
    grid = dataclasses.replace(problem.quadrature, one_pass=True)  # type: ignore[type-var]
    gradient = dataclasses.replace(problem, quadrature=grid).euclidean_gradient
    first, second, terms = jax.jvp(gradient, (u,), (d,), has_aux=True)
    return problem.curved(problem._point(u, first, terms), d, second)


@_hessian_product.def_jvp
def _hessian_product_jvp(primals: Any, tangents: Any) -> tuple[Orbitals, Orbitals]:
    return eqx.filter_jvp(Problem.hessian_product, primals, tangents)


def nearest_atoms(mol: gto.Mole, molecule: Molecule) -> Int[np.ndarray, " centres"]:
    """The atom at each centre of the Mole. A centre of bond functions goes to the nearest."""
    if mol.natm == len(molecule.symbols):
        return np.arange(mol.natm)
    return np.linalg.norm(mol.atom_coords()[:, None] - molecule.positions, axis=-1).argmin(axis=1)
