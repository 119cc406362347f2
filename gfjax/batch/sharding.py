"""One problem, or a stack of them, split over devices.

The costly parts of an energy are sums: over grid blocks, over fitting functions, over orbitals.
Each device takes its share of the terms under `shard_map`, and one reduction adds them up.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from gfjax._support import padding
from gfjax._support.buffers import round_up
from gfjax._support.errors import InputError
from gfjax._support.facts import Facts
from gfjax._support.trees import is_sharded, is_traced
from gfjax.dft.filling.filled import FilledProblem
from gfjax.dft.gaussian.problem import GaussianProblem
from gfjax.dft.gaussian.quadrature import Quadrature
from gfjax.dft.gaussian.repulsion import Coefficients, ExactRepulsion, Repulsion
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.dft.planewave.basis import Basis
from gfjax.dft.planewave.problem import PlaneWaveProblem
from gfjax.dft.realspace.grid import Grid
from gfjax.dft.realspace.problem import RealSpaceProblem
from gfjax.dft.xc import Functional
from gfjax.manifold import Scalar
from gfjax.problem import Problem

P = TypeVar("P", bound=Problem)
Tree = TypeVar("Tree")

_AXIS = "gfjax_devices"
_WHOLE = PartitionSpec()


def shard(problem_or_stack: P, devices: Sequence[jax.Device] | None = None) -> P:  # type: ignore[name-defined]
    """The same problem with its large arrays split over devices.

    A Gaussian problem splits its grid blocks and fitting functions, plane waves and the real-space
    grid the rows of U, and a stack its members. With `jax.distributed`, every process makes the
    same call.

    Args:
        problem_or_stack: A Kohn-Sham problem, or a stack whose size the devices divide.
        devices: Distinct devices out of `jax.devices()`. By default, all of them.

    Returns:
        The problem, for `solve` as before. U may have gained rows of zeros.

    Example:
        >>> import gfjax
        >>> problem = gfjax.shard(gfjax.gaussian_problem("H2", "sto-3g", "hf"))
        >>> bool(gfjax.solve(problem).converged)
        True
    """
    problem: Any = problem_or_stack
    if not isinstance(problem, KohnShamProblem):
        raise InputError(
            f"shard cannot split a {type(problem).__name__}; give a Kohn-Sham problem "
            "or a stack of them. For from_energy, place the arrays with jax.device_put."
        )
    if is_traced(problem) or is_sharded(problem):
        raise InputError("This problem is traced or already sharded; shard it once, outside jit.")
    mesh = _mesh(devices)
    if mesh.size == 1:
        return _placed(problem_or_stack, mesh)
    if problem.is_stack:
        return _shard_members(problem_or_stack, mesh)
    return _placed(_shard_one(problem, mesh), mesh)


def _shard_one(problem: Any, mesh: Mesh) -> Any:
    if isinstance(problem, FilledProblem):
        return _shard_filled(problem, mesh)
    if isinstance(problem, GaussianProblem):
        return _shard_gaussian(problem, mesh)
    if isinstance(problem, PlaneWaveProblem):
        return _shard_plane_waves(problem, mesh)
    if isinstance(problem, RealSpaceProblem):
        return _shard_grid(problem, mesh)
    raise InputError(f"shard cannot split a {type(problem).__name__}; place its arrays yourself.")


def _shard_filled(problem: Any, mesh: Mesh) -> Any:
    """Where the base splits the rows of its orbitals, this does so too."""
    base = _shard_one(problem.base, mesh)
    own = _as_on_first_process(dataclasses.replace(problem, base=None), mesh)
    if isinstance(base, GaussianProblem):
        return dataclasses.replace(own, base=base)
    u, rows = own.initial_orbitals, base.initial_orbitals.shape[-2]
    rows = round_up(max(rows, u.shape[-2]), mesh.size)
    u = _split(padding.padded(u, (*u.shape[:-2], rows, u.shape[-1])), u.ndim - 2, mesh)
    names = [name for name in ("is_basis", "is_spare") if hasattr(own, name)]
    masks = {name: padding.padded(getattr(own, name), (rows,)) for name in names}
    return dataclasses.replace(own, base=base, initial_orbitals=u, **masks)


def _mesh(devices: Any) -> Mesh:
    chosen = np.ravel(np.array(jax.devices() if devices is None else devices, object)).tolist()
    are_devices = all(isinstance(device, jax.Device) for device in chosen)
    if not (chosen and are_devices and len(set(chosen)) == len(chosen)):
        raise InputError(f"devices is {chosen}; give distinct devices out of jax.devices().")
    return Mesh(np.array(chosen), (_AXIS,))


def _shard_members(problems: P, mesh: Mesh) -> P:
    members = len(problems.initial_orbitals)
    if members % mesh.size:
        raise InputError(
            f"A stack of {members} does not divide among {mesh.size} devices; use fewer devices, "
            f"or repeat a member to make {round_up(members, mesh.size)}."
        )
    return jax.tree.map(lambda x: _split(x, 0, mesh), problems)


class _SplitSum(eqx.Module):
    """Stands in for a quadrature or a fitted repulsion, whose energies are sums along an axis."""

    part: Any
    specs: tuple[PartitionSpec, ...] = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)

    def __init__(self, part: Quadrature | Repulsion, mesh: Mesh) -> None:
        self.part, self.mesh = _placed(part, mesh), mesh
        self.specs = tuple(leaf.sharding.spec for leaf in jax.tree.leaves(self.part))

    def __call__(self, c: Coefficients, occupation: Scalar) -> tuple[Scalar, Scalar | None]:
        return self._total(type(self.part).__call__, c, occupation)

    def xc_energy(self, functional: Functional, c: Coefficients, occupation: Scalar) -> Scalar:
        return self._total(Quadrature.xc_energy, functional, c, occupation)

    def _total(self, energy: Callable[..., Any], *shared: Any) -> Any:
        specs = (jax.tree.unflatten(jax.tree.structure(self.part), self.specs), _WHOLE)

        @jax.shard_map(mesh=self.mesh, in_specs=specs, out_specs=_WHOLE, check_vma=False)
        def total(part: Any, shared: tuple[Any, ...]) -> Any:
            return jax.lax.psum(energy(part, *shared), _AXIS)

        return total(self.part, shared)


def _shard_gaussian(problem: GaussianProblem, mesh: Mesh) -> GaussianProblem:
    small: Any = dataclasses.replace(problem, repulsion=None, quadrature=None)  # type: ignore[arg-type]
    small = _as_on_first_process(small, mesh)
    if (response := small.preconditioner.response) is not None:
        square = _padded_along(response.screening, 1, mesh)
        response = type(response)(_split(response.pairs, 0, mesh), _split(square, 0, mesh))
        small = eqx.tree_at(lambda p: p.preconditioner.response, small, response)

    repulsion: Any = problem.repulsion
    if isinstance(repulsion, ExactRepulsion):  # plain products, which XLA splits by itself
        pairs = jax.tree.map(lambda x: _padded_along(x, 0, mesh), repulsion.pairs)
        matrices = (repulsion.coulomb, repulsion.exchange)
        matrices = jax.tree.map(lambda x: _split(_padded_along(x, 1, mesh), 0, mesh), matrices)
        repulsion = ExactRepulsion(pairs, *matrices)
    else:
        factors = _split(repulsion.factors, 1, mesh)
        repulsion = _SplitSum(dataclasses.replace(repulsion, factors=factors), mesh)

    grid: Any = problem.quadrature
    if grid is not None:
        blocks = jax.tree.map(lambda x: _split(x, 0, mesh), dataclasses.replace(grid, basis=None))
        grid = _SplitSum(dataclasses.replace(blocks, basis=grid.basis), mesh)
    return dataclasses.replace(small, repulsion=repulsion, quadrature=grid)


class _SplitBasis(Basis):
    """U is split by rows for the flow's algebra, and by columns on its way to the grid."""

    mesh: Mesh = eqx.field(static=True)

    def sum_of_squares(self, u: Float[Array, "basis orbitals"]) -> Float[Array, "x y z"]:
        specs = (_WHOLE, PartitionSpec(_AXIS))

        @jax.shard_map(mesh=self.mesh, in_specs=specs, out_specs=_WHOLE, check_vma=False)
        def total(basis: Basis, rows: Array) -> Array:
            columns = _resplit(rows, 1, self.mesh)
            return jax.lax.psum(Basis.sum_of_squares(basis, columns), _AXIS)

        return total(self, u)


def _shard_plane_waves(problem: PlaneWaveProblem, mesh: Mesh) -> PlaneWaveProblem:
    problem = _as_on_first_process(problem, mesh)
    fields = _with_rows_padded(problem.basis, ("modes", "mask", "kinetic"), mesh)
    u, forms = problem.initial_orbitals, problem.ions.projectors.forms
    return eqx.tree_at(
        lambda p: (p.initial_orbitals, p.ions.projectors.forms, p.basis),
        problem,
        (_split(u, u.ndim - 2, mesh), _split(forms, 0, mesh), _SplitBasis(**fields, mesh=mesh)),
    )


class _SplitGrid(Grid):
    """U is split by points, and by columns on its way through a stencil or a transform."""

    mesh: Mesh = eqx.field(static=True)

    def each_column(self, operator: Callable[[Grid, Array], Array], u: Array) -> Array:
        by_rows = PartitionSpec(_AXIS)
        rows = jax.eval_shape(operator, self, u).shape[0]

        @jax.shard_map(
            mesh=self.mesh, in_specs=(_WHOLE, by_rows), out_specs=by_rows, check_vma=False
        )
        def applied(grid: Grid, part: Array) -> Array:
            columns = _resplit(part, 1, self.mesh)[: len(u)]
            return _resplit(operator(grid, columns), 0, self.mesh)[:, : u.shape[1]]

        return applied(self, jnp.pad(u, ((0, -len(u) % self.mesh.size), (0, 0))))[:rows]


def _shard_grid(problem: RealSpaceProblem, mesh: Mesh) -> RealSpaceProblem:
    problem = _as_on_first_process(problem, mesh)
    fields = _with_rows_padded(problem.grid, ("points", "mask", "fade"), mesh)
    u = _split(problem.initial_orbitals, problem.initial_orbitals.ndim - 2, mesh)
    return dataclasses.replace(problem, initial_orbitals=u, grid=_SplitGrid(**fields, mesh=mesh))


def _with_rows_padded(module: Any, names: Sequence[str], mesh: Mesh) -> dict[str, Any]:
    fields = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return fields | {name: _padded_along(fields[name], 0, mesh) for name in names}


def _resplit(part: Array, axis: int, mesh: Mesh) -> Array:
    """Under `shard_map`: from a matrix split along the other axis to one split along `axis`."""
    widths = [(0, -size % mesh.size * (k == axis)) for k, size in enumerate(part.shape)]
    return jax.lax.all_to_all(jnp.pad(part, widths), _AXIS, axis, 1 - axis, tiled=True)


def _as_on_first_process(tree: Tree, mesh: Mesh) -> Tree:
    """Processes may have found different eigenvectors for the guess; all must use the same."""
    if not mesh.is_multi_process:
        return tree

    def shared(x: Any) -> Any:
        return (
            x if isinstance(x, Facts) else multihost_utils.broadcast_one_to_all(x).astype(x.dtype)
        )

    return jax.tree.map(shared, tree, is_leaf=lambda x: isinstance(x, Facts))


def _padded_along(array: Array, axis: int, mesh: Mesh) -> Array:
    shape = list(array.shape)
    shape[axis] = round_up(shape[axis], mesh.size)
    return padding.padded(array, tuple(shape))


def _split(array: Array, axis: int, mesh: Mesh) -> Array:
    spec = PartitionSpec(*[None] * axis, _AXIS)
    return _put(_padded_along(array, axis, mesh), NamedSharding(mesh, spec))


def _placed(tree: Tree, mesh: Mesh) -> Tree:
    """A copy on every device of each array that has not been split."""

    def place(array: Array) -> Array:
        is_placed = getattr(getattr(array, "sharding", None), "mesh", None) == mesh
        return array if is_placed else _put(array, NamedSharding(mesh, _WHOLE))

    return jax.tree.map(place, tree)


def _put(array: Array, sharding: NamedSharding) -> Array:
    values = np.asarray(array)
    return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])
