"""Arrays split over a row of devices. CPU devices share the host's memory, so few are copied."""

import dataclasses
import math
import sys
import threading
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool

from gfjax._support.buffers import ALIGNMENT, round_up
from gfjax._support.cores import asked_threads, usable_cores
from gfjax._support.errors import InputError
from gfjax._support.facts import Facts

Tree = TypeVar("Tree")

AXIS = "gfjax_devices"
WHOLE, SPLIT = PartitionSpec(), PartitionSpec(AXIS)


def mesh_of(devices: Any) -> Mesh:
    """Of a user's devices, or of all if None."""
    chosen = np.ravel(np.array(jax.devices() if devices is None else devices, object)).tolist()
    are_devices = all(isinstance(device, jax.Device) for device in chosen)
    if not (chosen and are_devices and len(set(chosen)) == len(chosen)):
        raise InputError(f"devices is {chosen}; give distinct devices out of jax.devices().")
    return Mesh(np.array(sorted(chosen, key=lambda device: device.process_index)), (AXIS,))


def spare_cores() -> list[Any]:
    """The CPU devices over which an eager call may spread itself.

    A thread other than the main one belongs to a pool, such as that of `solve_many` or of a Dask
    worker, whose other threads want the other cores. A worker's share is its `OMP_NUM_THREADS`.
    """
    if jax.default_backend() != "cpu" or jax.config.values["jax_default_device"] is not None:
        return []
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main or (asked_threads() and _is_lone_dask_thread())):
        return []
    return jax.local_devices()[: usable_cores()] if jax.sharding.get_abstract_mesh().empty else []


def _is_lone_dask_thread() -> bool:
    try:
        return sys.modules["distributed"].get_worker().state.nthreads == 1
    except (KeyError, ValueError):  # Dask is not loaded, or this is none of its tasks
        return False


def split(
    array: Any, axis: int, mesh: Mesh, *, is_aligned: bool = False, is_share: bool = False
) -> Array:
    """With zeros at the end, so that each device has as many entries along the axis.

    If `is_aligned`, each piece starts where a CPU device can adopt it with no copy. If `is_share`,
    the array is only this process's part of the whole.
    """
    values, own = np.asarray(array), Share(mesh if is_share else None)
    multiple = ALIGNMENT // math.gcd(ALIGNMENT, values.strides[axis]) if is_aligned else 1
    length = round_up(values.shape[axis], multiple * mesh.size // own.count)
    shape = (*values.shape[:axis], length * own.count, *values.shape[axis + 1 :])

    def piece(index: Any) -> np.ndarray:
        start, stop, _ = np.array(index[axis].indices(shape[axis])) - length * own.index
        found = values[(slice(None),) * axis + (slice(start, stop),)]
        widths = [(0, (stop - start - n) * (k == axis)) for k, n in enumerate(found.shape)]
        return np.pad(found, widths) if np.any(widths) else found

    sharding = NamedSharding(mesh, PartitionSpec(*[None] * axis, AXIS))
    return jax.make_array_from_callback(shape, sharding, piece)


def replicated(tree: Tree, mesh: Mesh) -> Tree:
    """Each array that is not on the mesh yet, whole on every device of it."""

    def place(array: Array) -> Array:
        if getattr(getattr(array, "sharding", None), "mesh", None) == mesh:
            return array
        values = np.asarray(array)
        sharding = NamedSharding(mesh, WHOLE)
        return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])

    return jax.tree.map(place, tree)


def holds_anywhere(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """On any of the devices that solve the members of a stack; elsewhere, the condition itself."""
    return jax.lax.pmax(condition.astype(np.int32), AXIS) > 0 if is_on_one_of_many() else condition


def is_on_one_of_many() -> bool:
    """Whether this is traced for each CPU device of a mesh, under `shard_map`."""
    return AXIS in jax.sharding.get_abstract_mesh().manual_axes and jax.default_backend() == "cpu"


def is_on_mesh(tree: Any) -> bool:
    """Whether an array in it, traced or not, lies on several devices."""
    return any(jax.typeof(x).sharding.mesh.size > 1 for x in jax.tree.leaves(tree))


def mesh_in(tree: Any) -> Any:
    """The mesh over which some concrete array in it is spread."""
    shardings = (x.sharding for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return next((x.mesh for x in shardings if isinstance(x, NamedSharding)), None)


@dataclasses.dataclass(frozen=True)
class Share:
    """This process's part in a job that all processes of a mesh do. With no mesh, it is alone."""

    mesh: Mesh | None = None

    @property
    def count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size // len(self.mesh.local_devices)

    @property
    def index(self) -> int:
        return jax.process_index() if self.count > 1 else 0

    def rows(self, total: int, multiple: int = 1) -> slice:
        """Its own among so many, as `split` deals them. The last process's may pass the end."""
        devices = 1 if self.mesh is None else self.mesh.size
        length = round_up(total, multiple * devices) // self.count
        return slice(self.index * length, (self.index + 1) * length)

    def gathered(self, array: np.ndarray) -> np.ndarray:
        """That of every process, along a new first axis."""
        return multihost_utils.process_allgather(array) if self.count > 1 else array[None]

    def as_on_first(self, tree: Tree) -> Tree:
        """Processes may find different eigenvectors of one matrix, and all must use the same."""

        def shared(x: Any) -> Any:
            if isinstance(x, Facts) or not getattr(x, "is_fully_addressable", True):
                return x
            return multihost_utils.broadcast_one_to_all(x).astype(x.dtype)

        is_alone = self.mesh is None or not self.mesh.is_multi_process
        return (
            tree if is_alone else jax.tree.map(shared, tree, is_leaf=lambda x: isinstance(x, Facts))
        )


ALONE = Share()
