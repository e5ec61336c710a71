"""What decides a simulated run, checked before anything is traced."""

import numbers
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..common.arrays import float_dtype, is_traced, real_array, to_device
from ..common.checks import setting
from ..data.records import Inputs, checked_inputs, checked_times
from ..data.timeline import check_schedule
from ..engine.loop.run import check_backend
from ..errors import LimitError, ModelError, OptionError
from ..limits import MAX_STEPS, MAX_TIMES
from ..models.base import AbstractModel
from ..models.switching.base import AbstractSwitchingModel
from ..models.switching.chain import MarkovChain
from ..solvers.diffrax_step import check_solver
from .sde import SDE
from .splitting import Settings


class Scenario(NamedTuple):
    """Everything that decides a run, but for its key."""

    equation: SDE
    t: Float[Array, " times"]
    inputs: Inputs | None
    x0: Float[Array, " n"] | None
    schedule: Inputs | None
    settings: Settings
    backend: str


def checked_scenario(
    model: Any,
    t: Any,
    inputs: Any,
    kind: Any,
    x0: Any,
    disturbance: Any,
    schedule: Any,
    solver: Any,
    dt: Any,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    backend: Any,
) -> Scenario:
    if not isinstance(model, AbstractModel):
        raise ModelError(
            f"model must be a model, such as a bucy.Model, not {type(model).__name__}."
        )
    if not isinstance(kind, str) or kind not in ("samples", "increments"):
        raise OptionError(f'kind must be "samples" or "increments", not {kind!r}.')
    count = len(t) if isinstance(t, range) else getattr(t, "size", 0)
    if count > MAX_TIMES:
        raise LimitError(f"A simulation has at most {MAX_TIMES:,} times, not {count:,}.")
    t = checked_times(t, "simulate", strict=kind == "increments")
    if kind == "increments" and t.size < 2:
        raise OptionError("Increments need at least two times, to span one increment.")
    check_schedule(model, t, checked_inputs(inputs))
    check_backend(backend)
    n, m = _sizes(model, 0 if inputs is None else inputs.u.shape[-1])
    equation = SDE(model, _checked_disturbance(disturbance), n, m, kind == "increments")
    settings = _checked_settings(solver, dt, rtol, atol, max_steps)
    schedule = _checked_modes(schedule, model, t)
    return Scenario(equation, t, inputs, _checked_start(x0, model, n), schedule, settings, backend)


@eqx.filter_jit
def _sizes(model: AbstractModel, n_inputs: int) -> tuple[int, int]:
    """Compiled only so that a second call does not trace the model again."""
    return model.sizes(n_inputs)


def _checked_settings(solver: Any, dt: Any, rtol: Any, atol: Any, max_steps: Any) -> Settings:
    solver = diffrax.Tsit5() if solver is None else solver
    check_solver(solver, adaptive=dt is None)
    if not isinstance(max_steps, numbers.Integral) or max_steps < 1:
        raise OptionError(f"max_steps must be a positive integer, not {max_steps!r}.")
    if int(max_steps) > MAX_STEPS:
        raise LimitError(f"max_steps is {max_steps:,}, but the limit is {MAX_STEPS:,}.")
    if rtol is None:
        rtol = 1e-8 if float_dtype() == np.float64 else 1e-5
    values = setting("dt")(dt), setting("rtol")(rtol), setting("atol", may_be_zero=True)(atol)
    return Settings(*values, solver, int(max_steps))


def _checked_start(x0: Any, model: AbstractModel, n: int) -> Array | None:
    if x0 is None:
        return None
    if isinstance(model, MarkovChain):
        raise OptionError("A MarkovChain's state is its mode, so give it initial=, and no x0.")
    x0 = real_array(x0, "x0", OptionError)
    if x0.shape != (n,) and (x0.shape, n) != ((), 1):
        raise OptionError(f"x0 has shape {x0.shape}, but the state has shape ({n},).")
    if not is_traced(x0) and not np.isfinite(x0).all():
        raise OptionError(f"x0 must be finite, but it is {x0}.")
    return to_device(x0.reshape(n))


def _checked_disturbance(disturbance: Any) -> Any:
    if disturbance is None:
        return None
    pair = tuple(disturbance) if isinstance(disturbance, tuple | list) else (disturbance,) * 2
    if len(pair) != 2 or not all(map(callable, pair)):
        raise OptionError(
            f"disturbance must be a function of t, or a pair of them, not {disturbance!r}."
        )
    return pair


def _checked_modes(schedule: Any, model: AbstractModel, t: Array) -> Inputs | None:
    """A schedule as an input that holds the position of the mode."""
    if schedule is None:
        return None
    if not isinstance(model, AbstractSwitchingModel):
        raise OptionError(f"schedule forces modes, and a {type(model).__name__} has none.")
    if not hasattr(schedule, "indices"):
        raise OptionError(f"schedule must be a bucy.Schedule(t, modes), not {schedule!r}.")
    times, start = schedule.t, t[0] if model.t0 is None else model.t0
    if not is_traced((times, start)):
        times = np.asarray(times)
    # A switch that is meant to fall on a time of the record must not be rounded past it.
    times = times - 4 * np.finfo(float_dtype()).eps * abs(times)
    if not is_traced((times, start)) and times[0] > float(start):
        raise OptionError(
            f"The run starts at t = {float(start):.12g}, but the schedule begins at "
            f"t = {times[0]:.12g}. Give it a mode at or before the start."
        )
    return Inputs(times, schedule.indices(model))
