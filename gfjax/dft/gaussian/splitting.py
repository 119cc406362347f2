"""A Gaussian problem over devices. Its costly parts are sums, and each device takes a share."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from gfjax._support import padding
from gfjax._support.devices import AXIS, SPLIT, WHOLE, Share, split
from gfjax._support.trees import is_sharded
from gfjax.dft.gaussian.preconditioner import Response
from gfjax.dft.gaussian.quadrature import Quadrature
from gfjax.dft.gaussian.repulsion import Coefficients, ExactRepulsion, Repulsion
from gfjax.dft.gaussian.screened import ScreenedExchange
from gfjax.dft.xc import Functional
from gfjax.manifold import Scalar

_LEAST_SHARE = 1_500_000  # basis values and integrals; a device with fewer mostly waits


class SplitSum(eqx.Module):
    """Stands in for a quadrature or a fitted repulsion, whose energies are sums along an axis."""

    part: Any
    specs: tuple[PartitionSpec, ...] = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)

    def __init__(self, part: Quadrature | Repulsion, mesh: Mesh) -> None:
        self.part, self.mesh = part, mesh
        self.specs = tuple(SPLIT if is_sharded(x) else WHOLE for x in jax.tree.leaves(part))

    def __call__(self, c: Coefficients, occupation: Scalar) -> tuple[Scalar, Scalar | None]:
        return self._total(type(self.part).__call__, c, occupation)

    def xc_energy(self, functional: Functional, c: Coefficients, occupation: Scalar) -> Scalar:
        return self._total(Quadrature.xc_energy, functional, c, occupation)

    def __reduce__(self) -> tuple[Any, ...]:
        return copy.copy, (self.part,)  # a pickle holds whole arrays, and no devices

    def __deepcopy__(self, _: Any) -> "SplitSum":
        return self

    def _total(self, energy: Callable[..., Any], *shared: Any) -> Any:
        specs = (jax.tree.unflatten(jax.tree.structure(self.part), self.specs), WHOLE)

        @jax.shard_map(mesh=self.mesh, in_specs=specs, out_specs=WHOLE, check_vma=False)
        def total(part: Any, shared: tuple[Any, ...]) -> Any:
            return jax.lax.psum(energy(part, *shared), AXIS)

        return total(self.part, shared)


def unsplit(problem: Any) -> Any:
    """With plain sums again. The arrays stay where they are, with any padding."""

    def is_split(node: Any) -> bool:
        return isinstance(node, SplitSum)

    return jax.tree.map(lambda x: x.part if is_split(x) else x, problem, is_leaf=is_split)


def useful_devices(problem: Any) -> int:
    """How many would each have enough to do. It reads shapes alone, as a compiled program does."""
    work = sum(x.size for x in jax.tree.leaves(problem.repulsion) if x.ndim > 1)
    if (grid := problem.quadrature) is not None:
        work += grid.weights.size * grid.functions.shape[1]
    # XLA shares VV10 among cores by itself, and callbacks to the host would wait for each other.
    xc = problem.functional
    is_unfit = xc.has_vv10 or xc.on_host or (xc.custom and xc.custom.program.key.live)
    return 1 if is_unfit else max(work // _LEAST_SHARE, 1)


def split_problem(problem: Any, mesh: Mesh, is_share: bool = False) -> Any:
    """The small arrays stay where they are. If `is_share`, the large ones were built apart."""
    if (response := problem.preconditioner.response) is not None:
        pairs = split(response.pairs, 0, mesh, is_aligned=True, is_share=is_share)
        square = split(padding.padded(response.screening, (len(pairs),) * 2), 0, mesh)
        problem = eqx.tree_at(lambda p: p.preconditioner.response, problem, Response(pairs, square))

    def with_split_integrals(owner: Any) -> Any:
        return dataclasses.replace(
            owner, repulsion=_split_repulsion(owner.repulsion, mesh, is_share)
        )

    terms = (
        with_split_integrals(x) if isinstance(x, ScreenedExchange) else x for x in problem.terms
    )
    grid = problem.quadrature and _split_grid(problem.quadrature, mesh, is_share)
    return dataclasses.replace(with_split_integrals(problem), quadrature=grid, terms=tuple(terms))


def _split_repulsion(repulsion: Repulsion, mesh: Mesh, is_share: bool) -> Any:
    if isinstance(repulsion, ExactRepulsion):  # plain products, which XLA splits by itself
        matrices = (repulsion.coulomb, repulsion.exchange)
        matrices = jax.tree.map(lambda x: split(x, 0, mesh, is_aligned=True), matrices)
        return ExactRepulsion(repulsion.pairs, *matrices)
    factors = split(repulsion.factors, 0, mesh, is_aligned=True, is_share=is_share)
    return SplitSum(dataclasses.replace(repulsion, factors=factors), mesh)


def _split_grid(grid: Quadrature, mesh: Mesh, is_share: bool) -> SplitSum:
    """Blocks are dealt out in turn, so that each device has its widest first and as much work."""
    blocks = dataclasses.replace(grid, basis=None)  # type: ignore[arg-type]
    own = Share(mesh if is_share else None)
    hands = mesh.size // own.count

    def dealt(array: Any) -> Any:
        count, *rest = own.gathered(np.array(array.shape)).max(axis=0).tolist()
        result = np.zeros((hands, -(-count // hands), *rest), array.dtype)
        for index, hand in enumerate(result):
            cards = np.asarray(array)[index::hands]
            hand[padding.corner(cards.shape)] = cards
        return split(result.reshape(-1, *rest), 0, mesh, is_share=is_share)

    return SplitSum(dataclasses.replace(jax.tree.map(dealt, blocks), basis=grid.basis), mesh)
