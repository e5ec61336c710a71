"""Sharing a batch among the devices of a mesh, in one process or several."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from ..errors import OptionError

_AXIS = "batch"

Batched = Callable[[PyTree, PyTree], PyTree]


def checked_mesh(mesh: object) -> Mesh | None:
    if mesh is not None and (not isinstance(mesh, Mesh) or mesh.empty):
        raise OptionError(
            'mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), ("runs",)), '
            f"but it is {mesh!r}."
        )
    if mesh is not None and not jax.sharding.get_abstract_mesh().empty:
        raise OptionError(
            "bucy shares the work over mesh= itself, so call it outside jax.set_mesh."
        )
    return mesh


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def is_first_process() -> bool:
    """Whether this process is the one that prints and writes."""
    return jax.process_index() == 0


def spread(function: Batched, mesh: Mesh | None) -> Batched:
    """`function(shared, batch)`, with a slice of the batch on each device.

    Each leaf of the batch and of the result has the same leading axis. The result comes back
    whole on every device. All axes of the mesh serve alike.
    """
    if mesh is None:
        return function
    flat = Mesh(mesh.devices.reshape(-1), (_AXIS,))

    def on_mesh(shared: PyTree, batch: PyTree) -> PyTree:
        size = len(jax.tree.leaves(batch)[0])
        arrays, others = eqx.partition(shared, eqx.is_array)

        def on_device(arrays: PyTree, rows: PyTree) -> PyTree:
            result = function(eqx.combine(arrays, others), rows)
            return jax.tree.map(lambda leaf: jax.lax.all_gather(leaf, _AXIS, tiled=True), result)

        def padded(leaf: Array) -> Array:
            return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], -size % flat.size, axis=0)])

        # The solvers' loops start from constants, which the check of varying axes refuses.
        whole = jax.shard_map(
            on_device,
            mesh=flat,
            in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(arrays, jax.tree.map(padded, batch))
        return jax.tree.map(lambda leaf: leaf[:size], whole)

    return on_mesh


def to_host(tree: PyTree) -> PyTree:
    """NumPy copies of a result of `spread`. Each process reads its own replica."""

    def fetch(leaf: object) -> object:
        if isinstance(leaf, jax.Array):
            replica = leaf.addressable_data(0) if leaf.is_fully_replicated else leaf
            return np.asarray(replica)
        return leaf

    return jax.tree.map(fetch, tree)
