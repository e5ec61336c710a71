"""What a primitive needs in order to be batched on a mesh with explicit axes.

`jax.make_mesh` makes such a mesh. The type of an array then says how it is sharded.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

from jax.core import ShapedArray
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec

_Values = TypeVar("_Values")


def batch_sharding(
    operands: Sequence[ShapedArray], mapped: Sequence[Sequence[bool]]
) -> NamedSharding | None:
    """That of a result with a leading axis for each `vmap`, given which operands each one maps."""
    meshes = [aval.sharding.mesh for aval in operands if not aval.sharding.mesh.empty]
    if not meshes:
        return None
    specs, axes = [iter(aval.sharding.spec) for aval in operands], []
    for flags in mapped:
        found = [next(spec) for spec, flag in zip(specs, flags, strict=True) if flag]
        axes.append(next(filter(None, found), None))
    return NamedSharding(meshes[0], PartitionSpec(*axes))


def left_to_the_compiler(rule: Callable[..., _Values]) -> Callable[..., _Values]:
    """A lowering rule that sees no sharding in its types, so that XLA partitions the work."""

    def plain(avals: Sequence[ShapedArray]) -> list[ShapedArray]:
        return [ShapedArray(aval.shape, aval.dtype, aval.weak_type) for aval in avals]

    def lower(ctx: mlir.LoweringRuleContext, *operands: object, **params: object) -> _Values:
        ctx = ctx.replace(avals_in=plain(ctx.avals_in), avals_out=plain(ctx.avals_out))  # type: ignore
        return rule(ctx, *operands, **params)

    return lower
