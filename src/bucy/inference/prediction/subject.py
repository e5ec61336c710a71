"""A filter or a fit, joined to one experiment."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ...common.arrays import float_dtype, is_traced, listing
from ...data.records import Experiment, Record, observed
from ...errors import DataError, OptionError
from ...filters.base import AbstractFilter
from ..problem.experiments import Data, experiment_names
from ..problem.parameter_vector import Vector, count, refill
from ..result import FitResult, basis_of

Source = AbstractFilter | FitResult


class Subject(NamedTuple):
    filter: AbstractFilter
    """At the estimates, and at the experiment's own values."""
    record: Record
    name: str
    fit: FitResult | None = None
    places: dict[str, np.ndarray] = {}
    """For each parameter that is uncertain here, where its numbers are among the estimates."""

    def filter_at(self, estimates: Vector) -> AbstractFilter:
        params, values = self.filter.model.params, estimates.astype(float_dtype())
        moved = {name: refill(params[name], values[own]) for name, own in self.places.items()}
        return self.filter.with_params(moved)


def subjects_of(source: Source | None, data: Data | None) -> list[Subject]:
    """One for each experiment of `data`."""
    if not isinstance(source, Source):
        raise OptionError(
            "The first argument must be a filter, such as bucy.ExtendedFilter(model), or what "
            f"bucy.fit returns, not {type(source).__name__}."
        )
    listed = list(data) if isinstance(data, list | tuple) else [data]
    if not listed:
        raise DataError("The list of experiments is empty.")
    experiments = list(map(_as_experiment, listed))
    names = experiment_names(experiments)
    if isinstance(source, AbstractFilter):
        return [
            Subject(source.with_params(each.params) if each.params else source, each.data, name)
            for each, name in zip(experiments, names, strict=True)
        ]
    if is_traced(experiments):
        raise OptionError(
            "The uncertainty of a fit is added in Python, so it cannot be under jax.jit, jax.vmap "
            "or jax.grad. Its .filter can."
        )
    return [_joined(source, experiments, index, name) for index, name in enumerate(names)]


def _as_experiment(data: object) -> Experiment:
    if not isinstance(data, Record | Experiment):
        raise DataError(
            "data must be bucy.Samples(t, y), bucy.Increments(t, dy) or an Experiment, "
            f"not {type(data).__name__}."
        )
    experiment = data if isinstance(data, Experiment) else Experiment(data)
    if observed(experiment.data).ndim != 2:
        raise DataError(
            f"The record is a batch, with observations of shape {observed(experiment.data).shape}. "
            "Pass one record, or call this under jax.vmap."
        )
    return experiment


def _joined(fit: FitResult, experiments: Sequence[Experiment], index: int, name: str) -> Subject:
    entries, given, profiler = basis_of(fit)
    experiment, shared, values = experiments[index], fit.filter.model.params, fit.params
    owners = np.array([entry.name for entry in entries], object)
    places = {each: np.flatnonzero(owners == each) for each in dict.fromkeys(owners)}
    separate = [each for each in places if _shapes(values[each]) != _shapes(shared[each])]
    own = dict(experiment.params)
    rows = _rows_by_record(fit, experiment.data)
    if not rows and separate:
        rows = _rows_by_name(fit, places[separate[0]], values[separate[0]], experiments, index)
    elif len(rows) > 1 and index in rows and len(experiments) == len(fit.filters):
        rows = [index]
    if len(rows) == 1:
        if profiler is not None:
            own = _known_in_fit(fit, rows[0]) | own
        for each in separate:
            # The experiment's own value of such a parameter was only a starting value.
            own.pop(each, None)
            places[each] = _row_of(places[each], values[each], rows[0])
    elif missing := [each for each in separate if each not in own]:
        raise OptionError(
            f"The fit has a value of {listing(missing)} for each experiment, and cannot tell which "
            "experiment this is. Pass the data as they were passed to fit, or give the value: "
            f"bucy.Experiment(data, {{{missing[0]!r}: ...}})."
        )
    if missing := [each for each in given if each not in own]:
        raise OptionError(
            f"Each experiment of the fit gave its own value of {listing(missing)}, so this one "
            f"needs it too: bucy.Experiment(data, {{{missing[0]!r}: ...}})."
        )
    places = {each: where for each, where in places.items() if each not in own}
    subject = Subject(fit.filter.with_params(own), experiment.data, name, fit, places)
    return subject._replace(filter=subject.filter_at(fit.estimates)) if separate else subject


def _rows_by_record(fit: FitResult, record: Record) -> list[int]:
    """Which of the fit's experiments have these times and observations."""
    profiler, found = basis_of(fit).profiler, []
    t, y = np.asarray(record.t), np.asarray(observed(record))
    for stack in () if profiler is None else profiler.objective.stacks:
        members = (stack.index, stack.data.t, observed(stack.data))
        for row, times, values in zip(*map(np.asarray, members), strict=True):
            # A short record was padded with missing values.
            is_same = np.array_equal(values[: len(y)], y, equal_nan=True)
            if is_same and np.array_equal(times[: t.size], t) and np.isnan(values[len(y) :]).all():
                found.append(int(row))
    return found


def _rows_by_name(
    fit: FitResult, places: np.ndarray, value: PyTree, experiments: Sequence[Experiment], index: int
) -> list[int]:
    """The same from the labels. Names that are only positions need the whole list to match."""
    size, labels = _shapes(value)[0][0], fit.labels
    if experiments[index].name is None and (len(experiments) != size or basis_of(fit).profiler):
        return []
    name = experiment_names(experiments)[index]
    firsts = (labels[_row_of(places, value, row)[0]] for row in range(size))
    return [row for row, label in enumerate(firsts) if f"[{name}]" in label or f"[{name}," in label]


def _known_in_fit(fit: FitResult, row: int) -> dict[str, PyTree]:
    """The values that one of the fit's experiments brought with it."""
    profiler, params = basis_of(fit).profiler, fit.filters[row].model.params
    return {
        name: params[name]
        for stack in (() if profiler is None else profiler.objective.stacks)
        for name, (_, is_given) in stack.known.items()
        if np.asarray(is_given)[np.asarray(stack.index) == row].any()
    }


def _row_of(places: np.ndarray, value: PyTree, row: int) -> np.ndarray:
    shapes = _shapes(value)
    leaves = np.split(places, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
    return np.concatenate([leaf.reshape(shapes[0][0], -1)[row] for leaf in leaves])


def _shapes(value: PyTree) -> list[tuple[int, ...]]:
    leaves = jax.tree.leaves(value)
    return [np.shape(leaf) for leaf in leaves if isinstance(leaf, float) or count(leaf)]
