"""The dependence on the positions that a problem's arrays and energy terms get back.

At fixed U the coefficients C = X U move with the orthonormal basis, and autodiff follows them
through every term. What remains is the gradient of each term at fixed C, which is written here.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gfjax._support.buffers import adopt
from gfjax._support.errors import InputError
from gfjax._support.trees import full_precision, is_traced, stop_gradient
from gfjax.dft.gaussian.nuclear.density import Density, DensityMotion
from gfjax.dft.gaussian.nuclear.environment import DispersionGradient, SolventMotion
from gfjax.dft.gaussian.nuclear.forms import Place
from gfjax.dft.gaussian.nuclear.frame import Frame, refuse
from gfjax.dft.gaussian.nuclear.one_electron import NuclearTerms, OneElectron
from gfjax.dft.gaussian.nuclear.partition import GridMotion, WeightsAndPoints
from gfjax.dft.gaussian.nuclear.two_electron import TwoElectron
from gfjax.dft.gaussian.nuclear.vanishing import Positions, with_derivative
from gfjax.dft.gaussian.repulsion import Coefficients
from gfjax.dft.gaussian.screened import ScreenedExchange
from gfjax.dft.gaussian.solvent import Solvent
from gfjax.dft.gaussian.term import Term
from gfjax.dft.gaussian.terms import DispersionTerm
from gfjax.dft.gaussian.vv10 import VV10, nonlocal_energy
from gfjax.dft.kohn_sham import spin_densities
from gfjax.dft.xc import Functional
from gfjax.manifold import Scalar

if TYPE_CHECKING:
    from gfjax.dft.gaussian.problem import GaussianProblem, Origin

Rooms = dict[str, Float[Array, "grid_points 0"]]
_MATRICES = (
    *("orthonormalizer", "kinetic", "external", "position"),
    *("nuclear_repulsion", "nuclear_dipole"),
)


class Nuclei(eqx.Module):
    positions: Positions
    # Empty arrays as long as each grid. As shapes, these lengths are known under jit and are padded
    # in a stack.
    rooms: Rooms
    # Whether the positions may be differentiated, and may differ from those in the problem's facts
    are_followed: bool = eqx.field(static=True, default=False)

    def placed(self, origin: "Origin") -> "Origin":
        """What a problem was built from, with the atoms where they are now."""
        if not self.are_followed:
            return origin
        positions = stop_gradient(self.positions)
        if is_traced(positions):
            raise InputError(
                "The positions are traced; ask for the molecule and settings outside jit and vmap."
            )
        return Frame(origin, np.asarray(positions)).origin


class State(NamedTuple):
    """What the gradient of a term is a function of."""

    place: Place
    rooms: Rooms
    c: Coefficients
    occupation: Scalar
    functional: Functional

    @property
    def matrices(self) -> Float[Array, "spin functions functions"]:
        return self.c @ self.c.mT


def build_nuclei(mf: Any, functional: Functional) -> Nuclei:
    rooms, mol = {}, mf.mol
    for name, is_used in (("grids", functional.needs_grid), ("nlcgrids", functional.has_vv10)):
        if is_used:
            grids = getattr(mf, name)
            atomic = grids.gen_atomic_grids(
                mol, grids.atom_grid, grids.radi_method, grids.level, grids.prune
            )
            size = sum(len(atomic[mol.atom_symbol(atom)][1]) for atom in range(mol.natm))
            rooms[name] = adopt(np.zeros((size, 0)))
    return Nuclei(adopt(mol.atom_coords()), rooms)


def following(problem: "GaussianProblem", positions: Positions) -> "GaussianProblem":
    """A problem whose integrals are those at `positions`, as a function of them."""
    arrays = {name: getattr(problem, name) for name in _MATRICES}
    if problem.nuclei.are_followed:
        arrays = stop_gradient(arrays)
    inputs = (problem.facts.key, arrays["orthonormalizer"])
    return dataclasses.replace(
        problem,
        nuclei=Nuclei(positions, problem.nuclei.rooms, are_followed=True),
        **with_derivative(arrays, _change_of_matrices, positions, inputs),
    )


def with_gradients(
    problem: "GaussianProblem", terms: dict[str, Scalar], c: Coefficients
) -> dict[str, Scalar]:
    """The terms of the energy, with their derivatives in the positions at fixed C."""
    nuclei = problem.nuclei
    if not nuclei.are_followed:
        return terms
    state = State(
        Place(nuclei.positions, problem.facts.key),
        *(nuclei.rooms, c, problem.occupation, problem.functional),
    )
    moving = {name: terms[name] for name in terms.keys() - _MATRICES}
    return terms | with_derivative(
        moving, _change_of_terms, nuclei.positions, (state, problem.terms)
    )


@full_precision
def _change_of_matrices(
    move: Positions, positions: Positions, inputs: tuple[Array, Array]
) -> dict[str, Array]:
    key, x = inputs
    place, square = Place(positions, key), (len(x), len(x))
    turn, kinetic, external = OneElectron(of_position=False)(place, move, (3, *square))
    position = OneElectron(of_position=True)(place, move, (4, *square))[1:]
    of_nuclei = jnp.tensordot(NuclearTerms()(place, (4, *move.shape)), move)
    changes = (turn @ x, *(x.T @ m @ x for m in (kinetic, external, position)))
    return dict(zip(_MATRICES, (*changes, of_nuclei[0], of_nuclei[1:]), strict=True))


@full_precision
def _change_of_terms(
    move: Positions, _: Positions, inputs: tuple[State, tuple[Term, ...]]
) -> dict[str, Scalar]:
    state, terms = inputs
    functional = state.functional
    hartree, exchange = _two_electron_gradients(state, TwoElectron(functional.is_hybrid))
    gradients = {"hartree": hartree}
    if functional.is_hybrid:
        gradients["exact_exchange"] = functional.exact_exchange * exchange
    if functional.needs_grid:
        gradients["xc"] = _xc_gradient(state)
    gradients |= {term.name: _term_gradient(term, state) for term in terms}
    return {name: jnp.sum(gradient * move) for name, gradient in gradients.items()}


def _two_electron_gradients(state: State, form: TwoElectron) -> tuple[Positions, Positions]:
    f, d = state.occupation, state.matrices
    coulomb, exchange = form(state.place, (2, *state.place.positions.shape), d, d)
    return f**2 / 2 * coulomb, -f / 2 * exchange


def _xc_gradient(state: State) -> Positions:
    functional = state.functional

    def energy(grid: Array, density: Array) -> Scalar:
        gradient = density[:, 1:4] if functional.needs_gradient else None
        tau = density[:, 4] if functional.needs_tau else None
        return grid[0] @ functional.energy_density(density[:, 0], gradient, tau)

    components = 1 + 3 * functional.needs_gradient + functional.needs_tau
    return _grid_gradient(energy, state, "grids", components)


def _grid_gradient(
    energy: Callable[[Float[Array, "4 points"], Float[Array, "spin components points"]], Scalar],
    state: State,
    grids: str,
    components: int,
) -> Positions:
    """Of an energy of the weights and points, and of the densities there."""
    place, d, points = state.place, state.matrices, len(state.rooms[grids])
    grid = WeightsAndPoints(grids)(place, (4, points))
    blocks = Density(grids)(place, d, (len(d), components, points))
    on_grid, on_blocks = jax.grad(
        lambda grid, blocks: energy(grid, spin_densities(blocks, state.occupation)), (0, 1)
    )(grid, blocks)
    shape = place.positions.shape
    return GridMotion(grids)(place, shape, on_grid) + DensityMotion(grids)(
        place, shape, d, on_blocks
    )


@functools.singledispatch
def _term_gradient(term: Term, state: State) -> Positions:
    refuse(f"the term {term.name!r}", "take differences of energies")


@_term_gradient.register
def _(term: ScreenedExchange, state: State) -> Positions:
    exchange = _two_electron_gradients(state, TwoElectron(True, term.omega))[1]
    return term.fraction(state.functional) * exchange


@_term_gradient.register
def _(term: VV10, state: State) -> Positions:
    def energy(grid: Array, density: Array) -> Scalar:
        total = density.sum(axis=0)
        return nonlocal_energy(state.functional, grid[1:], grid[0], total[0], total[1:])

    return _grid_gradient(energy, state, "nlcgrids", 4)


@_term_gradient.register
def _(term: DispersionTerm, state: State) -> Positions:
    return DispersionGradient(state.functional.dispersion)(state.place, state.place.positions.shape)


@_term_gradient.register
def _(term: Solvent, state: State) -> Positions:
    density = state.occupation * state.matrices.sum(axis=0)
    solute = jnp.stack([density, jnp.ones_like(density)])
    return SolventMotion()(state.place, state.place.positions.shape, solute, solute)
