"""Records of different lengths, padded and stacked so that one program serves them all."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ...common.arrays import is_traced, replace_fields
from ...data.records import Experiment, Record, Samples, observed
from ...errors import BucyError, DataError, OptionError
from ...models.base import AbstractModel
from ...models.parameters import Parameter, check_names

Data = Record | Experiment | Sequence[Record | Experiment]

_WASTED_ROWS = 200_000
"""Rows of padding that cost more than a second compile."""


class Stack(eqx.Module):
    """Experiments of one kind. Every leaf has a leading axis over them."""

    data: Record
    index: Int[Array, " experiments"]
    """Each one's place in the user's list."""
    known: dict[str, tuple[Parameter, Bool[Array, " experiments"]]]
    """Values that experiments bring with them, and which experiments do."""


def as_experiments(data: Data) -> list[Experiment]:
    listed: list = list(data) if isinstance(data, list | tuple) else [data]
    if not listed:
        raise DataError("The list of experiments is empty.")
    for each in listed:
        if not isinstance(each, Record | Experiment):
            raise DataError(
                "data must be Samples, Increments, an Experiment or a list of those, not "
                f"{type(each).__name__}. To read a file or a table, use bucy.read_table."
            )
    if is_traced(listed):
        raise OptionError(
            "A fit runs in Python, so it cannot be under jax.jit, jax.vmap or jax.grad. To fit "
            "every record of a batch, call bucy.fit_each(flt, batch)."
        )
    return [each if isinstance(each, Experiment) else Experiment(each) for each in listed]


def experiment_names(experiments: Sequence[Experiment]) -> list[str]:
    names = [str(i) if each.name is None else str(each.name) for i, each in enumerate(experiments)]
    return [f"{name} #{i}" if names.count(name) > 1 else name for i, name in enumerate(names)]


@contextlib.contextmanager
def blaming(names: Sequence[str], index: int) -> Iterator[None]:
    """Say which experiment an error is about, if there are several."""
    try:
        yield
    except BucyError as error:
        if len(names) > 1:
            error.args = (f"Experiment {names[index]}: {error}",)
        raise


def own_values(
    model: AbstractModel, experiment: Experiment, per_experiment: Sequence[str]
) -> dict[str, Parameter]:
    """An experiment's values, under the model's constraints."""
    parameters = model.parameters
    check_names(experiment.params, parameters)
    found = {}
    for name, value in experiment.params.items():
        if isinstance(value, Parameter):
            if not value.is_fixed and name not in per_experiment:
                raise OptionError(
                    f"An Experiment's values are known, so {name!r} takes no constraint there. To "
                    f"fit it in each experiment, pass per_experiment=[{name!r}]."
                )
            value = value.value
        found[name] = parameters[name].with_value(value, name)
    return found


def count_observations(experiments: Sequence[Experiment]) -> int:
    return sum(int(np.isfinite(np.asarray(observed(each.data))).sum()) for each in experiments)


def stack_experiments(
    records: Sequence[Record], known: Sequence[dict[str, Parameter]]
) -> tuple[Stack, ...]:
    stacks = []
    for members in _groups(records):
        values = {}
        for name in {name for i in members for name in known[i]}:
            filler = next(known[i][name] for i in members if name in known[i])
            values[name] = (
                stack_on_host([known[i].get(name, filler) for i in members]),
                np.array([name in known[i] for i in members]),
            )
        data = stack_on_host(_padded([records[i] for i in members]))
        stacks.append(Stack(*jax.device_put((data, np.array(members, np.int32), values))))
    return tuple(stacks)


def stack_on_host(trees: Sequence[PyTree]) -> PyTree:
    """Stacked by NumPy, since JAX would compile for each new shape."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def with_observed(record: Record, rows: np.ndarray | Array) -> Record:
    return replace_fields(record, **{"y" if isinstance(record, Samples) else "dy": rows})


def _groups(records: Sequence[Record]) -> Iterator[list[int]]:
    """Records of one structure share a stack, unless their lengths are very far apart."""
    kinds: dict[Hashable, list[int]] = {}
    for index, record in enumerate(records):
        widths = tuple(leaf.shape[1:] for leaf in jax.tree.leaves(record))
        kinds.setdefault((jax.tree.structure(record), widths), []).append(index)
    for members in kinds.values():
        while members:
            lengths = np.array([records[i].t.size for i in members])
            is_short = 8 * lengths < lengths.max()
            is_short &= is_short.sum() * lengths.max() > _WASTED_ROWS
            yield [i for i, short in zip(members, is_short, strict=True) if not short]
            members = [i for i, short in zip(members, is_short, strict=True) if short]


def _padded(records: Sequence[Record]) -> list[Record]:
    """Each record repeats its last time with nothing observed, which adds nothing."""
    times = max(record.t.size for record in records)
    knots = max(0 if record.inputs is None else record.inputs.t.size for record in records)
    doses = max(0 if record.doses is None else record.doses.t.size for record in records)
    padded = []
    for record in records:
        extra, inputs = times - record.t.size, record.inputs
        if inputs is not None:
            inputs = jax.tree.map(lambda rows: _repeat_last(rows, knots - len(rows)), inputs)
        rows = np.pad(np.asarray(observed(record)), [(0, extra), (0, 0)], constant_values=np.nan)
        fields = {"t": _repeat_last(record.t, extra), "inputs": inputs}
        if record.doses is not None:
            more = doses - record.doses.t.size
            t, amounts = (
                _repeat_last(record.doses.t, more),
                _zeros_after(record.doses.amounts, more),
            )
            fields["doses"] = replace_fields(record.doses, t=t, amounts=amounts)
        for name in ("sd", "censored"):
            if (notes := getattr(record, name, None)) is not None:
                fields[name] = _zeros_after(notes, extra)
        padded.append(replace_fields(with_observed(record, rows), **fields))
    return padded


def _zeros_after(rows: np.ndarray | Array, count: int) -> np.ndarray:
    return np.pad(np.asarray(rows), [(0, count), (0, 0)])


def _repeat_last(rows: np.ndarray | Array, count: int) -> np.ndarray:
    return np.pad(np.asarray(rows), [(0, count)] + [(0, 0)] * (rows.ndim - 1), mode="edge")
