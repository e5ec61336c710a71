"""JAX's primitives that move data. A computed index becomes a choice, or a load from a table."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from ...tracing.jaxprs import type_of
from ...tracing.step_length import STEP_LENGTH
from .arithmetic import Rule, result_kind
from .arrays.entries import scalar, scalars, summed
from .nodes import BOOL, Graph, Unsupported
from .scalar import Scalar
from .tensors import Nodes, applied, constants, is_looped

_MOST_CHOICES = 32
"""Among more entries, a load from a table is cheaper than a chain of choices."""


def _shape(equation: JaxprEqn) -> tuple[int, ...]:
    return type_of(equation.outvars[0]).shape


def _broadcast(graph: Graph, equation: JaxprEqn, nodes: Nodes) -> Nodes:
    sizes = dict(zip(equation.params["broadcast_dimensions"], nodes.shape, strict=True))
    shape = _shape(equation)
    return np.broadcast_to(nodes.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)


def _reshape(graph: Graph, equation: JaxprEqn, nodes: Nodes) -> Nodes:
    order = equation.params["dimensions"]
    return (nodes if order is None else nodes.transpose(order)).reshape(_shape(equation))


def _slice(graph: Graph, equation: JaxprEqn, nodes: Nodes) -> Nodes:
    params = equation.params
    strides = params["strides"] or (1,) * nodes.ndim
    return nodes[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(graph: Graph, equation: JaxprEqn, nodes: Nodes, filler: Nodes) -> Nodes:
    padded = np.full(_shape(equation), filler)
    sources, targets = [], []
    for axis, (low, _, interior) in enumerate(equation.params["padding_config"]):
        places = low + np.arange(nodes.shape[axis]) * (interior + 1)
        inside = (places >= 0) & (places < padded.shape[axis])
        sources.append(np.flatnonzero(inside))
        targets.append(places[inside])
    padded[np.ix_(*targets)] = nodes[np.ix_(*sources)]
    return padded


def _iota(graph: Graph, equation: JaxprEqn) -> Nodes:
    values = np.indices(_shape(equation))[equation.params["dimension"]]
    return constants(graph, values, type_of(equation.outvars[0]).dtype)


def _windows(
    graph: Graph, shape: Sequence[int], sizes: Sequence[int], starts: dict[int, int], clamp: bool
) -> Iterator[tuple[int, tuple[slice, ...]]]:
    """Each window that the nodes in `starts` may pick, with the condition on which they do."""
    always = graph.constant(True, BOOL)
    choices = []
    for axis, size in enumerate(sizes):
        last = shape[axis] - size
        start = graph.values.get(starts[axis]) if axis in starts else 0
        if start is not None:
            start = min(max(int(start), 0), last) if clamp else int(start)
            options = [(always, start)] if 0 <= start <= last else []
        else:
            index = Scalar(graph, starts[axis])
            index = index if last <= np.iinfo(index.kind).max else index.convert("i8")
            index = index.apply("max", 0).apply("min", last) if clamp else index
            options = [(index.equals(k).node, k) for k in range(last + 1)]
        choices.append([(test, slice(k, k + size)) for test, k in options])
    for choice in itertools.product(*choices):
        graph.check_size()
        tests = (test for test, _ in choice)
        both = functools.partial(graph.apply, "and")
        yield functools.reduce(both, tests, always), tuple(part for _, part in choice)


def _read(
    graph: Graph, nodes: Nodes, sizes: Sequence[int], starts: dict[int, int], fill: int | None
) -> Nodes:
    """A window. One that is out of bounds is filled, or if there is no `fill`, moved inside."""
    computed = [axis for axis, start in starts.items() if start not in graph.values]
    if math.prod(nodes.shape[axis] - sizes[axis] + 1 for axis in computed) > _MOST_CHOICES:
        table = graph.table_of(nodes, lambda: scalars(graph, nodes)) if nodes.size else None
        if table is not None:
            window, inside = _look_up(graph, nodes, table, sizes, starts)
            return window if fill is None else applied(graph, "select", inside, window, fill)
    result = None if fill is None else np.full(sizes, fill)
    for test, window in _windows(graph, nodes.shape, sizes, starts, clamp=fill is None):
        if result is None or test in graph.values:
            result = nodes[window]
        else:
            result = applied(graph, "select", test, nodes[window], result)
    return np.asarray(result)


def _look_up(
    graph: Graph, nodes: Nodes, table: int, sizes: Sequence[int], starts: dict[int, int]
) -> tuple[Nodes, int]:
    """The window, moved inside the table if need be, and whether it was inside."""
    corner, inside = Scalar(graph, graph.constant(0, "i8")), graph.constant(True, BOOL)
    for axis, start in starts.items():
        index = Scalar(graph, start).convert("i8")
        clamped = index.apply("max", 0).apply("min", nodes.shape[axis] - sizes[axis])
        corner = corner + clamped * math.prod(nodes.shape[axis + 1 :])
        inside = graph.apply("and", inside, clamped.equals(index).node)
    offsets = np.asarray(np.ravel_multi_index(tuple(np.indices(sizes)), nodes.shape))
    kind = graph.kind(nodes.flat[0])
    entry = lambda offset: graph.apply("lookup", (corner + offset).node, table)
    window = [graph.cast("convert", entry(offset), kind) for offset in offsets.ravel().tolist()]
    return np.array(window, np.int64).reshape(offsets.shape), inside


def _write(
    graph: Graph, nodes: Nodes, update: Nodes, starts: dict[int, int], clamp: bool, op: str | None
) -> None:
    for test, window in _windows(graph, nodes.shape, update.shape, starts, clamp):
        new = update if op is None else applied(graph, op, nodes[window], update)
        nodes[window] = applied(graph, "select", test, new, nodes[window])


def _by_axis(graph: Graph, starts: Sequence[Nodes]) -> dict[int, int]:
    return {axis: scalar(graph, int(start)) for axis, start in enumerate(starts)}


def _dynamic_slice(graph: Graph, equation: JaxprEqn, nodes: Nodes, *starts: Nodes) -> Nodes:
    return _read(graph, nodes, _shape(equation), _by_axis(graph, starts), None)


def _dynamic_update(
    graph: Graph, _: JaxprEqn, nodes: Nodes, update: Nodes, *starts: Nodes
) -> Nodes:
    nodes = nodes.copy()
    _write(graph, nodes, update, _by_axis(graph, starts), True, None)
    return nodes


def _starts(
    graph: Graph, indices: Nodes, indexed: Sequence[int], batch: dict[int, int]
) -> Iterator[tuple[tuple[int, ...], dict[int, int]]]:
    """Each index vector's position, and its start on each axis of the operand."""
    indices = scalars(graph, indices)
    graph.check_size(math.prod(indices.shape[:-1]))
    for position in np.ndindex(indices.shape[:-1]):
        starts = dict(zip(indexed, indices[position].tolist(), strict=True))
        yield position, starts | {a: graph.constant(position[b], "i8") for a, b in batch.items()}


def _constant_windows(
    graph: Graph,
    shape: Sequence[int],
    sizes: Sequence[int],
    indices: Nodes,
    indexed: Sequence[int],
    batch: dict[int, int],
) -> np.ndarray | None:
    """The flat places in every window, if the indices are constants and all in bounds."""
    if not (indices.size and math.prod(sizes) and graph.are_constant(indices).all()):
        return None
    distinct, places = np.unique(indices, return_inverse=True)
    values = np.array([int(graph.values[node]) for node in distinct.tolist()])[places]
    starts = np.zeros((len(shape), *indices.shape[:-1]), np.int64)
    starts[list(indexed)] = np.moveaxis(values.reshape(indices.shape), -1, 0)
    for axis, own in batch.items():
        starts[axis] = np.indices(indices.shape[:-1])[own]
    corners = starts.reshape(len(shape), -1, 1)
    if (corners < 0).any() or (corners > np.subtract(shape, sizes)[:, None, None]).any():
        return None
    entries = corners + np.indices(sizes).reshape(len(shape), 1, -1)
    return np.asarray(np.ravel_multi_index(tuple(entries), shape))


def _gather(graph: Graph, equation: JaxprEqn, nodes: Nodes, indices: Nodes) -> Nodes:
    params = equation.params
    dims, sizes, fill = params["dimension_numbers"], params["slice_sizes"], None
    if params["mode"] == GatherScatterMode.FILL_OR_DROP:
        fill = graph.constant(params["fill_value"], result_kind(equation))
    batch = dict(zip(dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True))
    kept = [n for axis, n in enumerate(sizes) if axis not in (*dims.collapsed_slice_dims, *batch)]
    gathered = np.empty((*indices.shape[:-1], *kept), np.int64)
    places = _constant_windows(graph, nodes.shape, sizes, indices, dims.start_index_map, batch)
    if places is not None:
        gathered[...] = nodes.ravel()[places].reshape(gathered.shape)
    else:
        for position, starts in _starts(graph, indices, dims.start_index_map, batch):
            gathered[position] = _read(graph, nodes, sizes, starts, fill).reshape(kept)
    return np.moveaxis(gathered, range(indices.ndim - 1, gathered.ndim), dims.offset_dims)


def _scatter(op: str | None) -> Rule:
    def rule(
        graph: Graph, equation: JaxprEqn, nodes: Nodes, indices: Nodes, updates: Nodes
    ) -> Nodes:
        dims = equation.params["dimension_numbers"]
        if op is None and equation.params["update_jaxpr"] is not None:
            if equation.params["update_jaxpr"].eqns:
                raise Unsupported("it has no rule for a scatter that applies a function")
        pairs = (dims.operand_batching_dims, dims.scatter_indices_batching_dims)
        batch = dict(zip(*pairs, strict=True))
        trailing = range(indices.ndim - 1, updates.ndim)
        updates, nodes = np.moveaxis(updates, dims.update_window_dims, trailing), nodes.copy()
        clamp = equation.params["mode"] == GatherScatterMode.CLIP
        if op in (None, "add") and is_looped(graph, updates.size):
            window = updates[(0,) * (indices.ndim - 1)]
            sizes = np.expand_dims(window, (*dims.inserted_window_dims, *batch)).shape
            indexed = dims.scatter_dims_to_operand_dims
            places = _constant_windows(graph, nodes.shape, sizes, indices, indexed, batch)
            if places is not None and op is None:
                nodes.flat[places.ravel()] = updates.ravel()
                return nodes
            if places is not None:
                sums = summed(graph, updates.ravel(), places.ravel(), nodes.size)
                return applied(graph, "add", nodes, sums.reshape(nodes.shape))
        for position, starts in _starts(graph, indices, dims.scatter_dims_to_operand_dims, batch):
            update = np.expand_dims(updates[position], (*dims.inserted_window_dims, *batch))
            _write(graph, nodes, update, starts, clamp, op)
        return nodes

    return rule


def _split(graph: Graph, equation: JaxprEqn, nodes: Nodes) -> list[Nodes]:
    return np.split(nodes, np.cumsum(equation.params["sizes"])[:-1], equation.params["axis"])


def _platform(graph: Graph, equation: JaxprEqn) -> Nodes:
    platforms = equation.params["platforms"]
    index = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    return np.array(graph.constant(index, result_kind(equation)))


def _unchanged(graph: Graph, equation: JaxprEqn, *operands: Nodes) -> Nodes | list[Nodes]:
    return list(operands) if equation.primitive.multiple_results else operands[0]


def _named(graph: Graph, equation: JaxprEqn, nodes: Nodes) -> Nodes:
    if equation.params["name"] == STEP_LENGTH:
        graph.step_lengths.update(scalars(graph, nodes).ravel().tolist())
    return nodes


def _blank(graph: Graph, equation: JaxprEqn) -> Nodes:
    return np.full(_shape(equation), graph.constant(0, result_kind(equation)))


# Each lane is its own run, so equinox's questions about a whole batch are about that run.
_UNCHANGED = (
    "copy copy_p device_put optimization_barrier sharding_constraint reshard stage pvary "
    "nonbatchable nondifferentiable_backward"
)

VIEWS = frozenset((*_UNCHANGED.split(), "slice", "squeeze", "transpose", "rev", "name"))
"""The primitives that take no longer for a large array."""

RULES: dict[str, Rule] = {
    **dict.fromkeys(_UNCHANGED.split(), _unchanged),
    **dict.fromkeys(("empty", "empty2"), _blank),
    **{f"scatter-{op}": _scatter(op) for op in ("add", "sub", "mul", "min", "max")},
    "name": _named,
    "scatter": _scatter(None),
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "pad": _pad,
    "iota": _iota,
    "split": _split,
    "platform_index": _platform,
    "bucy_is_always": lambda g, e, _: np.array(g.constant(False, BOOL)),
    "bucy_is_unrolled": lambda g, e: np.array(g.constant(True, BOOL)),
    "squeeze": lambda g, e, nodes: nodes.reshape(_shape(e)),
    "transpose": lambda g, e, nodes: nodes.transpose(e.params["permutation"]),
    "rev": lambda g, e, nodes: np.flip(nodes, e.params["dimensions"]),
    "tile": lambda g, e, nodes: np.tile(nodes, e.params["reps"]),
    "concatenate": lambda g, e, *parts: np.concatenate(parts, e.params["dimension"]),
    "stack": lambda g, e, *parts: np.stack(parts, e.params["axis"]),
    "unstack": lambda g, e, nodes: list(np.moveaxis(nodes, e.params["axis"], 0)),
    "select_if_vmap": lambda g, e, flag, chosen, other: chosen,
}
