"""How many runs of a batch a device takes at a time."""

from typing import Any, TypeAlias

import jax
from jax.sharding import Mesh
from jaxtyping import PyTree

from ..limits import MAX_CHUNK_BYTES

Device: TypeAlias = Any
"""A `jax.Device`, which has no type that a checker can read."""

_ON_CPU = {"native": (256, 2**28), "xla": (1024, 2**27)}
"""The most runs and bytes in a chunk. A CPU is fastest with one that stays in its caches."""
_MOST_ON_ACCELERATOR = 2**17
_SHARE = 4
"""A chunk's own arrays get one part in this many of an accelerator's memory. The rest is for
XLA's temporaries and for the user's arrays."""


def bytes_of(tree: PyTree) -> int:
    """The size of a pytree of arrays, or of their shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def device_of(mesh: Mesh | None = None) -> Device:
    """The device that does the work, or one of those of the mesh."""
    if mesh is not None:
        return mesh.local_devices[0]
    chosen = jax.config.jax_default_device  # type: ignore
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def device_bytes(mesh: Mesh | None = None) -> int:
    """The memory that JAX may use on the device, or `MAX_CHUNK_BYTES` where it reports none.

    What is in use just now is not subtracted, so that every call and every process agree.
    """
    return (device_of(mesh).memory_stats() or {}).get("bytes_limit") or MAX_CHUNK_BYTES


def runs_at_once(runs: int, run_bytes: int, backend: str, mesh: Mesh | None = None) -> int:
    """The size of a chunk, on a device that has `runs` to make, each of which needs `run_bytes`.

    It is a power of two, so that batches of different sizes share a compiled program. `backend` is
    the one that serves on a CPU: `"native"` or `"xla"`.
    """
    most, budget = _ON_CPU[backend]
    if device_of(mesh).platform != "cpu":
        most, budget = _MOST_ON_ACCELERATOR, device_bytes(mesh) // _SHARE
    fitting = 2 ** (max(budget // max(run_bytes, 1), 1).bit_length() - 1)
    return min(most, fitting, 2 ** (runs - 1).bit_length())
