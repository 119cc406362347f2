"""How `vmap` takes a solve through the members of a stack."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from gfjax._support.blocks import blocks_fit_cache
from gfjax._support.devices import AXIS, SPLIT, WHOLE


def member_by_member(solve: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`solve` of a tuple of arrays that starts with a problem's, with its own rule for `vmap`.

    Side by side, all members of a stack would go on until the slowest ends, and a CPU gains nothing
    in return. So there they take turns. Each device of a sharded stack solves its own members.
    """
    solve = jax.jit(solve)  # so that the rule does not trace it again

    def rule(size: int, is_batched: Any, arrays: Any) -> tuple[Any, Any]:
        is_stack = all(jax.tree.leaves(is_batched[0][0]))
        members, shared = eqx.partition(arrays, is_batched[0])

        def each(members: Any, shared: Any) -> Any:
            def one(member: Any) -> Any:
                return solve(eqx.combine(member, shared))

            in_turn = is_stack and blocks_fit_cache()
            return jax.lax.map(one, members) if in_turn else jax.vmap(one)(members)

        mesh = jax.typeof(arrays[0].initial_orbitals).sharding.mesh
        if is_stack and AXIS in mesh.auto_axes and mesh.size > 1:
            results = _on_own_members(each, mesh, size, members, shared)
        else:
            results = each(members, shared)
        return results, jax.tree.map(lambda _: True, results)

    batched = jax.custom_batching.custom_vmap(solve)
    batched.def_vmap(rule)
    return batched


def _on_own_members(each: Callable[..., Any], mesh: Any, size: int, *inputs: Any) -> Any:
    """If the devices do not divide the stack, each holds all of it, and the last member repeats."""
    is_even, share = size % mesh.size == 0, -(-size // mesh.size)
    specs = (SPLIT if is_even else WHOLE, WHOLE)

    @jax.shard_map(mesh=mesh, in_specs=specs, out_specs=SPLIT, check_vma=False)
    def on_device(members: Any, shared: Any) -> Any:
        own = jnp.minimum(share * jax.lax.axis_index(AXIS) + jnp.arange(share), size - 1)
        return each(members if is_even else jax.tree.map(lambda x: x[own], members), shared)

    return jax.tree.map(lambda x: x[:size], on_device(*inputs))
