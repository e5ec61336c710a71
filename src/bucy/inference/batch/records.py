"""The data of many fits, both stacked and one fit at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from ...common.arrays import is_traced, listing, replace_fields
from ...common.sharding import to_host
from ...data.records import Experiment, Record
from ...errors import DataError, OptionError
from ...models.base import AbstractModel
from ...simulation.run import Simulation
from ..problem.experiments import Stack, as_experiments, blaming, own_values, stack_experiments
from .lanes import Stacks

Batch = Record | Experiment | Simulation | Sequence[Record | Experiment]


class Group(NamedTuple):
    """Fits whose data have one shape. Every array has a leading axis over them."""

    index: Int[np.ndarray, " fits"]
    stacks: Stacks

    def take(self, rows: Int[np.ndarray, " rows"] | slice | int) -> "Group":
        return jax.tree.map(lambda leaf: leaf[rows], self)


class Records(NamedTuple):
    """The data of many fits, on the host."""

    size: int
    groups: list[Group]
    experiments: Callable[[int], list[Experiment]]
    """Those of one fit."""


class Rows:
    """Picks one row of a pytree's arrays."""

    def __init__(self, tree: PyTree):
        self.arrays, self.structure = jax.tree.flatten(tree)

    def __call__(self, index: int) -> PyTree:
        return jax.tree.unflatten(self.structure, [array[index] for array in self.arrays])

    def __reduce__(self) -> tuple[type, tuple[PyTree]]:
        return Rows, (jax.tree.unflatten(self.structure, self.arrays),)


def as_records(batch: Batch, model: AbstractModel) -> Records:
    """A fit for each record."""
    batch = batch.data if isinstance(batch, Simulation) else batch
    if is_traced(batch):
        raise OptionError("fit_each cannot be under jax.jit, jax.vmap or jax.grad.")
    if isinstance(batch, Record | Experiment):
        whole = to_host(batch if isinstance(batch, Experiment) else Experiment(batch))
        count = _count(whole.data)
        if not whole.params:
            stack = Stack(whole.data, np.arange(count), {})  # type: ignore
            return Records(count, [_separate(stack)], Rows([whole]))
        batch = _split(whole, model)
    listed = as_experiments(batch)
    known, names = [], list(map(str, range(len(listed))))
    for index, experiment in enumerate(listed):
        with blaming(names, index):
            _check_alike(experiment, listed[0])
            known.append(own_values(model, experiment, ()))
    stacks = to_host(stack_experiments([each.data for each in listed], known))
    return Records(len(listed), list(map(_separate, stacks)), [[e] for e in listed].__getitem__)


def _separate(stack: Stack) -> Group:
    """Each experiment of the stack, as the only one of its fit."""
    alone = replace_fields(stack, index=np.zeros(len(stack.index), np.int32))
    return Group(np.asarray(stack.index), (jax.tree.map(lambda leaf: leaf[:, None], alone),))


def _count(data: Record) -> int:
    if data.t.ndim == 1:
        raise DataError(
            "This is one record, for bucy.fit. fit_each takes a list of records, or a batch that "
            "jax.vmap has made, such as jax.vmap(lambda y: bucy.Samples(t, y))(ys)."
        )
    if data.t.ndim > 2:
        raise DataError(
            f"The batch has the axes {data.t.shape[:-1]}, and fit_each takes one. Merge them: "
            f"jax.tree.map(lambda a: a.reshape(-1, *a.shape[{data.t.ndim - 1}:]), batch)."
        )
    if not len(data.t):
        raise DataError("The batch is empty.")
    return len(data.t)


def _split(whole: Experiment, model: AbstractModel) -> list[Experiment]:
    """A value with an axis more than the model's has a row for each record. Any other is shared."""
    count, values = len(whole.data.t), model.params
    axes = lambda tree: [np.ndim(leaf) for leaf in jax.tree.leaves(tree)]
    rows = {n: v for n, v in whole.params.items() if n in values and axes(v) != axes(values[n])}
    for name, value in rows.items():
        if any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(value)):
            raise DataError(
                f"The batch has {count} records, so the Experiment's {name!r} must have that many "
                "rows, or the shape that it has in the model."
            )
    picked = (jax.tree.map(lambda leaf, i=i: leaf[i], (whole.data, rows)) for i in range(count))
    return [replace_fields(whole, data=data, params=whole.params | own) for data, own in picked]


def _check_alike(experiment: Experiment, first: Experiment) -> None:
    if experiment.data.t.ndim != 1:
        raise DataError("It is itself a batch. Pass one batch, or a list of single records.")
    if experiment.params.keys() != first.params.keys():
        raise DataError(
            f"It gives values for {listing(experiment.params)}, but the first gives them for "
            f"{listing(first.params)}. fit_each fits the same parameters to every record."
        )
