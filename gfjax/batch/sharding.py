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
from jax.sharding import Mesh
from jaxtyping import Array, Float

from gfjax._support import padding
from gfjax._support.buffers import round_up
from gfjax._support.devices import AXIS, SPLIT, WHOLE, Share, mesh_of, replicated, split
from gfjax._support.errors import InputError
from gfjax._support.trees import is_sharded, is_traced
from gfjax.dft.filling.filled import FilledProblem
from gfjax.dft.gaussian.problem import GaussianProblem
from gfjax.dft.gaussian.splitting import split_problem
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.dft.planewave.basis import Basis
from gfjax.dft.planewave.problem import PlaneWaveProblem
from gfjax.dft.realspace.grid import Grid
from gfjax.dft.realspace.problem import RealSpaceProblem
from gfjax.problem import Problem

P = TypeVar("P", bound=Problem)


def shard(problem_or_stack: P, devices: Sequence[jax.Device] | None = None) -> P:  # type: ignore[name-defined]
    """The same problem with its large arrays split over devices.

    A Gaussian problem splits its grid blocks and fitting functions, plane waves and the real-space
    grid the rows of U, and a stack its members. With `jax.distributed`, every process makes the
    same call.

    Args:
        problem_or_stack: A Kohn-Sham problem, or a stack of any size.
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
    mesh = mesh_of(devices)
    if mesh.size == 1:
        return replicated(problem_or_stack, mesh)
    if problem.is_stack:
        return _shard_members(problem_or_stack, mesh)
    return replicated(_shard_one(problem, mesh), mesh)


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
    own = Share(mesh).as_on_first(dataclasses.replace(problem, base=None))
    if isinstance(base, GaussianProblem):
        return dataclasses.replace(own, base=base)
    u, rows = own.initial_orbitals, base.initial_orbitals.shape[-2]
    rows = round_up(max(rows, u.shape[-2]), mesh.size)
    u = split(padding.padded(u, (*u.shape[:-2], rows, u.shape[-1])), u.ndim - 2, mesh)
    names = [name for name in ("is_basis", "is_spare") if hasattr(own, name)]
    masks = {name: padding.padded(getattr(own, name), (rows,)) for name in names}
    return dataclasses.replace(own, base=base, initial_orbitals=u, **masks)


def _shard_members(problems: P, mesh: Mesh) -> P:
    """JAX splits no array unevenly. Then each device holds all members, and solves its own."""
    if len(problems.initial_orbitals) % mesh.size:
        return replicated(problems, mesh)
    return jax.tree.map(lambda x: split(x, 0, mesh), problems)


def _shard_gaussian(problem: GaussianProblem, mesh: Mesh) -> GaussianProblem:
    preconditioner = Share(mesh).as_on_first(problem.preconditioner)
    problem = dataclasses.replace(problem, preconditioner=preconditioner)
    return Share(mesh).as_on_first(split_problem(problem, mesh))


class _PickledWhole(eqx.Module):
    """A pickle holds whole arrays, and no devices. The last base is the class that is split."""

    def __reduce__(self) -> tuple[Any, ...]:
        plain = type(self).__bases__[-1]
        return plain, tuple(getattr(self, field.name) for field in dataclasses.fields(plain))

    def __deepcopy__(self, _: Any) -> Any:
        return self


class _SplitBasis(_PickledWhole, Basis):
    """U is split by rows for the flow's algebra, and by columns on its way to the grid."""

    mesh: Mesh = eqx.field(static=True)

    def sum_of_squares(self, u: Float[Array, "basis orbitals"]) -> Float[Array, "x y z"]:
        specs = (WHOLE, SPLIT)

        @jax.shard_map(mesh=self.mesh, in_specs=specs, out_specs=WHOLE, check_vma=False)
        def total(basis: Basis, rows: Array) -> Array:
            columns = _resplit(rows, 1, self.mesh)
            return jax.lax.psum(Basis.sum_of_squares(basis, columns), AXIS)

        return total(self, u)


def _shard_plane_waves(problem: PlaneWaveProblem, mesh: Mesh) -> PlaneWaveProblem:
    problem = Share(mesh).as_on_first(problem)
    fields = _with_rows_padded(problem.basis, ("modes", "mask", "kinetic"), mesh)
    u, forms = problem.initial_orbitals, problem.ions.projectors.forms
    return eqx.tree_at(
        lambda p: (p.initial_orbitals, p.ions.projectors.forms, p.basis),
        problem,
        (split(u, u.ndim - 2, mesh), split(forms, 0, mesh), _SplitBasis(**fields, mesh=mesh)),
    )


class _SplitGrid(_PickledWhole, Grid):
    """U is split by points, and by columns on its way through a stencil or a transform."""

    mesh: Mesh = eqx.field(static=True)

    def each_column(self, operator: Callable[[Grid, Array], Array], u: Array) -> Array:
        rows = jax.eval_shape(operator, self, u).shape[0]

        @jax.shard_map(mesh=self.mesh, in_specs=(WHOLE, SPLIT), out_specs=SPLIT, check_vma=False)
        def applied(grid: Grid, part: Array) -> Array:
            columns = _resplit(part, 1, self.mesh)[: len(u)]
            return _resplit(operator(grid, columns), 0, self.mesh)[:, : u.shape[1]]

        return applied(self, jnp.pad(u, ((0, -len(u) % self.mesh.size), (0, 0))))[:rows]


def _shard_grid(problem: RealSpaceProblem, mesh: Mesh) -> RealSpaceProblem:
    problem = Share(mesh).as_on_first(problem)
    fields = _with_rows_padded(problem.grid, ("points", "mask", "fade"), mesh)
    u = split(problem.initial_orbitals, problem.initial_orbitals.ndim - 2, mesh)
    return dataclasses.replace(problem, initial_orbitals=u, grid=_SplitGrid(**fields, mesh=mesh))


def _with_rows_padded(module: Any, names: Sequence[str], mesh: Mesh) -> dict[str, Any]:
    fields = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return fields | {name: _padded_along(fields[name], 0, mesh) for name in names}


def _resplit(part: Array, axis: int, mesh: Mesh) -> Array:
    """Under `shard_map`: from a matrix split along the other axis to one split along `axis`."""
    widths = [(0, -size % mesh.size * (k == axis)) for k, size in enumerate(part.shape)]
    return jax.lax.all_to_all(jnp.pad(part, widths), AXIS, axis, 1 - axis, tiled=True)


def _padded_along(array: Array, axis: int, mesh: Mesh) -> Array:
    shape = list(array.shape)
    shape[axis] = round_up(shape[axis], mesh.size)
    return padding.padded(array, tuple(shape))
