"""`with_positions` and `forces` of a Gaussian problem. Moving it makes all its integrals anew."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from gfjax._support.compiling import jit
from gfjax._support.devices import is_on_mesh
from gfjax._support.errors import InputError
from gfjax._support.parameters import positions_of_shape
from gfjax._support.trees import is_traced, stop_gradient
from gfjax._support.warn import collected_warnings, warn
from gfjax.dft.gaussian.build import build, lowdin_basis
from gfjax.dft.gaussian.coefficients import polar
from gfjax.dft.gaussian.nuclear.derivatives import following
from gfjax.dft.gaussian.nuclear.frame import Frame, movable_origin
from gfjax.dft.gaussian.nuclear.vanishing import Positions
from gfjax.dft.gaussian.problem import GaussianProblem
from gfjax.dft.gaussian.shapes import fixed_shapes
from gfjax.dft.gaussian.splitting import unsplit
from gfjax.flow.user_code import code_key
from gfjax.geometry.molecule import BOHR
from gfjax.manifold import Orbitals

# After a longer move the old orbitals are no better than a guess, and may be of another state.
NEAR = 0.5 / BOHR
_KEPT = ("occupation", "functional", "field")  # the fields that a move leaves as they are
_HEAVY = ("repulsion", "quadrature", "preconditioner", "terms")


def with_positions(problem: GaussianProblem, positions: ArrayLike) -> GaussianProblem:
    if problem.is_stack:
        raise InputError("This is a stack of problems; move its members under jax.vmap.")
    old = problem.nuclei.positions
    new = positions_of_shape(positions, old.shape)
    value = stop_gradient(new) if is_traced(new) else new  # known under grad, but not under jit
    source = (problem.facts.key, old, problem.orthonormalizer, problem.functional)
    if is_traced((value, problem.facts, old)):
        moved = _moved_by_callback(problem, value, stop_gradient(source))
    elif is_traced(new) and np.array_equal(value, old):
        _check_movable(problem)
        moved = problem
    else:
        moved = _moved_now(problem, value)
        if not is_traced(new):
            return moved
    return following(moved, jnp.asarray(new, old.dtype))


def _moved_now(problem: GaussianProblem, positions: ArrayLike) -> GaussianProblem:
    u, source = problem.initial_orbitals, (problem.facts.key, problem.nuclei.positions)
    with fixed_shapes():
        moved, carries = _rebuilt(positions, *source, problem.orthonormalizer, problem.functional)
    if u.dtype != np.float64:
        moved = moved.astype(u.dtype)
    if carries and u.shape == moved.initial_orbitals.shape:
        moved = dataclasses.replace(moved, initial_orbitals=u)
        moved = moved.with_start_given(problem.start_is_given)
    return dataclasses.replace(moved, functional=problem.functional, field=problem.field)


def without_integrals(problem: Any) -> Any:
    """All of a problem that `with_positions` needs, so that two need not be held at once."""

    def lightened(node: Any) -> Any:
        if not isinstance(node, GaussianProblem):
            return node
        dropped: dict[str, Any] = dict.fromkeys(_HEAVY)
        return dataclasses.replace(node, **dropped)

    return jax.tree.map(lightened, problem, is_leaf=lambda node: isinstance(node, GaussianProblem))


def forces(problem: GaussianProblem, u: Orbitals) -> Positions:
    if problem.is_stack:
        raise InputError("This is a stack of problems; take its forces under jax.vmap.")
    if np.shape(u)[:-1] != problem.initial_orbitals.shape[:-1]:  # smearing has further columns
        raise InputError(
            f"The orbitals have shape {np.shape(u)}; give {problem.initial_orbitals.shape}."
        )
    _check_movable(problem)
    return _forces(problem, jnp.asarray(u, problem.initial_orbitals.dtype), key=code_key(problem))


@jit
def _forces(problem: GaussianProblem, u: Orbitals) -> Positions:
    return -jax.grad(lambda r: following(problem, r).energy(u))(problem.nuclei.positions)


def _check_movable(problem: GaussianProblem) -> None:
    """Now if it can be done, since an error from a callback is wrapped in one of JAX's."""
    if not is_traced(problem.facts):
        movable_origin(np.asarray(problem.facts.key).tobytes())


def _rebuilt(
    positions: Any, key: Any, old: Any, old_x: Any, functional: Any
) -> tuple[GaussianProblem, bool]:
    """The moved problem, and whether the old orbitals are a fit start for it."""
    if not np.isfinite(np.asarray(positions)).all():
        raise InputError("The positions are not all finite and real; give them in bohr.")
    frame = Frame(movable_origin(np.asarray(key).tobytes()), positions)
    mol, molecule = frame.mol, frame.origin.molecule
    old_x = np.asarray(old_x, float)[: mol.nao_nr()]
    x = _aligned_basis(mol.intor_symmetric("int1e_ovlp"), old_x[:, old_x.any(axis=0)])
    shifts = mol.atom_coords() - np.asarray(old)[: mol.natm]
    carries = x is not None and np.linalg.norm(shifts - shifts.mean(axis=0), axis=1).max() <= NEAR
    return build(frame.mean_field, functional, molecule, orthonormalizer=x), carries


def _aligned_basis(
    overlap: Float[np.ndarray, "functions functions"], old: Float[np.ndarray, "functions basis"]
) -> Float[np.ndarray, "functions basis"] | None:
    """The orthonormal basis that is nearest to the old one, or None if it has another size."""
    with collected_warnings():  # warned of before
        x = lowdin_basis(overlap)
    if x.shape != old.shape:
        return None
    # A pruned basis is made of eigenvectors, whose signs and order jump between geometries.
    return x if len(x) == x.shape[1] else x @ polar(polar(x).T @ polar(old))


def _moved_by_callback(problem: GaussianProblem, positions: Any, source: Any) -> GaussianProblem:
    """JAX must be told the shapes: those that suit any geometry, if the molecule is known."""
    like, is_known = unsplit(problem), not is_traced(problem.facts)
    if is_known:
        origin = movable_origin(np.asarray(problem.facts.key).tobytes())
        frame = Frame(origin, origin.mean_field.mol.atom_coords())
        with fixed_shapes(), collected_warnings():
            like = build(frame.mean_field, problem.functional, origin.molecule)
    dtype = problem.initial_orbitals.dtype
    has_mixed_spins = getattr(like.quadrature, "mixed_spins", False)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, dtype if x.dtype == np.float64 else x.dtype),
        _moving_fields(like),
    )

    def on_host(positions: Any, source: Any) -> tuple[dict[str, Any], np.ndarray]:
        for fixed in (True,) if is_known else (True, False):
            with fixed_shapes(fixed):
                moved, carries = _rebuilt(positions, *source)
            if has_mixed_spins:  # the mark of a stack, which its members do not have
                moved = moved.with_mixed_spins()
            if (fields := _padded_to(shapes, _moving_fields(moved))) is not None:
                return fields, np.array(carries)
        raise InputError(
            "At these positions the problem needs larger arrays than were compiled. Before jit or "
            "vmap, replace it by problem.with_positions(r), with r where its basis is least pruned."
        )

    results = (shapes, jax.ShapeDtypeStruct((), bool))

    def or_nan(*given: Any) -> Any:
        """After an error on one device, the others would wait until XLA ends the process."""
        try:
            return on_host(*given)
        except InputError as error:
            warn(f"{error} The moved problem is NaN.")
            return jax.tree.map(
                lambda x: np.full(x.shape, np.nan if x.dtype.kind == "f" else 0, x.dtype), results
            )

    callback = or_nan if is_on_mesh((problem, positions)) else on_host
    fields, carries = jax.pure_callback(
        callback, results, positions, source, vmap_method="sequential"
    )
    if fields["initial_orbitals"].shape == problem.initial_orbitals.shape:
        start = jnp.where(carries, problem.initial_orbitals, fields["initial_orbitals"])
        fields["initial_orbitals"] = start
    return dataclasses.replace(problem, **fields)


def _moving_fields(problem: GaussianProblem) -> dict[str, Any]:
    names = {field.name for field in dataclasses.fields(problem)} - {*_KEPT, "facts", "nuclei"}
    return {name: getattr(problem, name) for name in names}


def _padded_to(shapes: Any, arrays: Any) -> Any:
    """The arrays with trailing zeros, and a spin axis if they lack one. None if they do not fit."""
    leaves, structure = jax.tree.flatten(arrays)
    if structure != jax.tree.structure(shapes):  # type: ignore[operator]
        return None
    padded = []
    for leaf, wanted in zip(leaves, jax.tree.leaves(shapes), strict=True):
        array = np.array(leaf, wanted.dtype, copy=None, ndmin=wanted.ndim)
        missing = np.subtract(wanted.shape, array.shape)
        if (missing < 0).any():
            return None
        padded.append(np.pad(array, [(0, n) for n in missing]) if missing.any() else array)
    return jax.tree.unflatten(structure, padded)
