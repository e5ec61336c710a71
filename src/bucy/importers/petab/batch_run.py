"""A filter on all the experiments at once, as a function of the parameters' natural values."""

import functools
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ...common.arrays import is_traced
from ...common.compilation import model_jit
from ...common.status import Status, raise_if, tied
from ...common.types import Params, Scalar
from ...data.records import Experiment, Samples
from ...data.timeline import input_at
from ...driver.choice import first_that_serves, with_known_noise
from ...driver.run import drive, score
from ...errors import FilterError
from ...filters.base import AbstractFilter
from ...inference.problem.experiments import Stack, own_values, stack_experiments, with_observed
from ...models.model import Model


class BatchRun:
    def __init__(self, flt: AbstractFilter, experiments: Sequence[Experiment]):
        self.flt, self.experiments = with_known_noise(flt), experiments

    @functools.cached_property
    def _stacks(self) -> tuple[Stack, ...]:
        with jax.ensure_compile_time_eval():
            for each in self.experiments:
                self.flt.validate(each.data)
            known = [own_values(self.flt.model, each, ()) for each in self.experiments]
            return stack_experiments([each.data for each in self.experiments], known)

    def log_likelihood(self, values: Params, throw: bool | None) -> Scalar:
        def attempt(flt: AbstractFilter) -> tuple[tuple[Array, ...], Array]:
            found = _total(flt, values, self._stacks)
            return found, found[1]

        (total, status, index), _ = first_that_serves(self.flt, attempt)
        if not (self.flt.throw if throw is None else throw):
            return total
        if is_traced(status):
            return tied(total, raise_if(status != 0, self._describe, status, index))
        self._check(int(status), int(index))
        return total

    def outputs(self, values: Params) -> dict[int, Float[np.ndarray, "3 rows outputs"]]:
        """By experiment: the sensor's values, the scales of their noise, and the readings."""
        found = {}
        for stack in self._stacks:
            outputs, statuses = jax.device_get(_outputs(self.flt, values, stack))
            for index, rows, status in zip(stack.index.tolist(), outputs, statuses, strict=True):
                self._check(status, index)
                found[index] = rows
        return found

    def _check(self, status: int, index: int) -> None:
        if status != Status.OK:
            raise FilterError(self._describe(status, index))

    def _describe(self, status: ArrayLike, index: ArrayLike) -> str:
        failure, name = Status(int(status)), self.experiments[int(index)].name  # type: ignore
        if failure == Status.BAD_PRIOR:
            return (
                f"The experiment {name} has no first state at these parameters. An initial value "
                "is not finite, or a steady state that it needs is not reached."
            )
        return f"The experiment {name} failed: {failure.cause}. {self.flt.advice(failure)}".strip()


def _over(
    function: Callable[[AbstractFilter, Samples], PyTree], flt: AbstractFilter, stack: Stack
) -> PyTree:
    def one(member: Stack) -> PyTree:
        own = {name: value for name, (value, _) in member.known.items()}
        return function(flt.with_params(own), cast(Samples, member.data))

    if stack.index.size > 1:
        return jax.vmap(one)(stack)
    return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], stack)))


@model_jit
def _total(
    flt: AbstractFilter, values: Params, stacks: tuple[Stack, ...]
) -> tuple[Scalar, Int[Array, ""], Int[Array, ""]]:
    """The log-likelihood, the worst status, and the experiment that has it."""
    runs = [(*_over(score, flt.with_params(values), stack), stack.index) for stack in stacks]
    scores, statuses, indices = (jnp.concatenate(parts) for parts in zip(*runs, strict=True))
    return scores.sum(), statuses.max(), indices[statuses.argmax()]


@model_jit
def _outputs(flt: AbstractFilter, values: Params, stack: Stack) -> tuple[Array, Array]:
    def read(flt: AbstractFilter, data: Samples) -> tuple[Array, Array]:
        # With nothing observed, a reading that is impossible does not end the run.
        blank = with_observed(data, jnp.full_like(data.y, jnp.nan))
        run = drive(flt, blank, throw=False, extras=False)[0]
        points = (data.t, run.mean, input_at(data.inputs, data.t))
        model = cast(Model, flt.model)
        values, noise = jax.vmap(model.sensor_at)(*points), jax.vmap(model.noise_at)(*points)
        scales = jnp.hypot(noise, 0 if data.sd is None else data.sd)
        return jnp.stack([values, scales, data.y]), run.status

    return _over(read, flt.with_params(values), stack)
