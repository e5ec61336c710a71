"""The log-likelihood of some experiments, and the log prior, as functions of `z`."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from ...common.arrays import is_traced, listing, replace_fields
from ...common.sharding import spread
from ...data.records import Experiment, Record, count_inputs, observed
from ...data.timeline import check_doses, check_schedule
from ...driver.reading_checks import check_readings
from ...driver.run import score
from ...errors import DataError, OptionError
from ...filters.base import AbstractFilter
from ...models.base import AbstractModel
from ...models.parameters import Parameter, check_names
from .corners import has_corners
from .experiments import (
    Data,
    Stack,
    as_experiments,
    blaming,
    count_observations,
    experiment_names,
    own_values,
    stack_experiments,
    stack_on_host,
)
from .parameter_vector import Entry, Space, Vector, as_names, choose_free
from .priors import Prior, checked_priors, log_prior


class Objective(eqx.Module):
    """All that the compiled cost depends on. Only its shapes and functions decide the compile."""

    flt: AbstractFilter
    space: Space
    stacks: tuple[Stack, ...]
    priors: dict[str, Prior]
    per_experiment: tuple[str, ...] = eqx.field(static=True)

    def cost(self, z: Float[Array, " free"]) -> Float[Array, ""]:
        return self.outcome(z)[0]

    def outcome(
        self, z: Float[Array, " free"], mesh: Mesh | None = None
    ) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """The cost, which is infinite if the filter fails on any experiment, and the status."""
        runs = [self.over(score, z, stack, mesh) for stack in self.stacks]
        scores, statuses = (jnp.concatenate(parts) for parts in zip(*runs, strict=True))
        return -scores.sum() - self.log_prior(z), statuses.max()

    def over(
        self,
        function: Callable[[AbstractFilter, Record], PyTree],
        z: Float[Array, " free"],
        stack: Stack,
        mesh: Mesh | None,
    ) -> PyTree:
        """A function of each experiment's filter and record. The results gain a leading axis."""
        shared = self.space.parameters_at(z)
        own = {name: shared.pop(name) for name in self.per_experiment}

        def one(common: tuple[AbstractFilter, dict[str, Parameter]], member: Stack) -> PyTree:
            flt, own = common
            values = _row(own, member.index)
            for name, (value, is_given) in member.known.items():
                choose = lambda given, other, is_given=is_given: jnp.where(is_given, given, other)
                values[name] = jax.tree.map(choose, value, flt.model.parameters[name])
            return function(flt.with_params(values), member.data)

        common = self.flt.with_params(shared), own
        if stack.index.size == 1:
            return _row(one(common, _row(stack, 0)), None)
        batched = lambda common, members: jax.vmap(lambda member: one(common, member))(members)
        return spread(batched, mesh)(common, stack)

    def log_prior(self, z: Vector | Array) -> Float[Array, ""]:
        total, parameters = jnp.zeros(()), self.space.parameters_at(z)
        for name, prior in self.priors.items():
            term = lambda parameter, prior=prior: log_prior(prior, parameter.value)
            term = jax.vmap(term) if name in self.per_experiment else term
            total += jnp.sum(term(parameters[name]))
        return total


class Problem(NamedTuple):
    """An objective, with what is needed to speak of it."""

    objective: Objective
    experiments: list[Experiment]
    known: list[dict[str, Parameter]]

    @property
    def names(self) -> list[str]:
        return experiment_names(self.experiments)

    @property
    def entries(self) -> list[Entry]:
        objective = self.objective
        return objective.space.entries(dict.fromkeys(objective.per_experiment, self.names))

    def params_at(self, z: Vector) -> dict[str, PyTree]:
        """Every parameter's value, but for those that each experiment gives itself."""
        objective = self.objective
        parameters = objective.flt.model.parameters | objective.space.parameters_on_host(z)
        return {
            name: parameter.value
            for name, parameter in parameters.items()
            if not all(name in known for known in self.known)
        }

    def filters_at(self, parameters: dict[str, Parameter]) -> list[AbstractFilter]:
        """The filter, first with the shared values alone, and then for each experiment."""
        shared = dict(parameters)
        own = {name: jax.device_get(shared.pop(name)) for name in self.objective.per_experiment}
        flt = self.objective.flt.with_params(jax.device_put(shared))
        return [flt] + [
            flt.with_params(known | jax.device_put(_row(own, index)))
            for index, known in enumerate(self.known)
        ]


def checked_filter(flt: AbstractFilter) -> AbstractFilter:
    if not isinstance(flt, AbstractFilter):
        raise OptionError(
            "The first argument must be a filter, such as bucy.ExtendedFilter(model), not "
            f"{type(flt).__name__}."
        )
    return flt


def pose(
    flt: AbstractFilter,
    data: Data,
    free: Sequence[str] | None,
    per_experiment: Sequence[str],
    priors: Mapping[str, Prior] | None,
) -> Problem:
    """Check the arguments that `fit` and `log_density` share."""
    if is_traced(checked_filter(flt)):
        raise OptionError("The filter holds tracers. Build it outside jax.jit, vmap and grad.")
    model, experiments = flt.model, as_experiments(data)
    per_experiment = as_names(per_experiment or (), "per_experiment")
    check_names(per_experiment, model.parameters)
    per_experiment = choose_free(model, per_experiment)
    given, names = [], experiment_names(experiments)
    for index, experiment in enumerate(experiments):
        with blaming(names, index):
            _check_width(experiment, experiments[0])
            check_schedule(model, experiment.data.t, experiment.data.inputs)
            if (doses := experiment.data.doses) is not None:
                n = model.sizes(count_inputs(experiment.data.inputs))[0]
                check_doses(model, experiment.data.t, doses, n)
            check_readings(flt, experiment.data)
            flt.validate(experiment.data)
            given.append(own_values(model, experiment, per_experiment))
    if not count_observations(experiments):
        raise DataError("There is nothing to fit to: every observation is missing.")

    known = [{n: v for n, v in values.items() if n not in per_experiment} for values in given]
    chosen = _fitted_names(model, free, per_experiment, known)
    parameters = model.parameters
    priors = checked_priors(priors, {name: parameters[name] for name in chosen})
    for name in per_experiment:
        rows = [values.get(name, parameters[name]) for values in given]
        parameters[name] = jax.device_put(stack_on_host(rows))
    stacks = stack_experiments([each.data for each in experiments], known)
    space = replace_fields(Space.of(parameters, chosen), has_corners=has_corners(model))
    objective = Objective(flt, space, stacks, priors, per_experiment)
    return Problem(objective, experiments, known)


def _check_width(experiment: Experiment, first: Experiment) -> None:
    shape, usual = observed(experiment.data).shape, observed(first.data).shape
    if len(shape) != 2:
        raise DataError(
            f"The record is a batch, of shape {shape}. To fit each record by itself, call "
            "bucy.fit_each(flt, batch). For one fit to all of them, pass list(batch)."
        )
    if shape[1] != usual[1]:
        raise DataError(
            f"Its observations have shape {shape}, but the first experiment's have {usual}. Give "
            "each a column for every output, with NaN for one that was not measured."
        )


def _fitted_names(
    model: AbstractModel,
    free: Sequence[str] | None,
    per_experiment: Sequence[str],
    known: Sequence[dict[str, Parameter]],
) -> tuple[str, ...]:
    wanted = choose_free(model, free)
    everywhere = [name for name in wanted if all(name in values for values in known)]
    if everywhere and free is not None:
        raise OptionError(
            f"free names {listing(map(repr, everywhere))}, but every experiment gives its own "
            "value. Leave it out of free, or list it in per_experiment to start from those values."
        )
    chosen = choose_free(model, [*(n for n in wanted if n not in everywhere), *per_experiment])
    if not chosen:
        raise OptionError(
            "There is nothing to fit: no parameter is free. The model's parameters are: "
            f"{listing(model.parameters)}."
        )
    return chosen


def _row(tree: PyTree, index: int | Array | None) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)
