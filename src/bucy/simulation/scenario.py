"""What decides a simulated run, checked before anything is traced."""

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..common.arrays import float_dtype, is_known_zero, is_traced, real_array, to_device
from ..common.checks import integer_option, setting
from ..common.compilation import model_jit
from ..common.types import Values
from ..data.records import Doses, Inputs, checked_doses, checked_inputs, checked_times
from ..data.schedule import Schedule
from ..data.timeline import check_doses, check_schedule
from ..engine.loop.run import check_backend
from ..errors import LimitError, ModelError, OptionError
from ..limits import MAX_STEPS, MAX_TIMES
from ..models.base import AbstractModel
from ..models.model import Model
from ..models.switching.base import AbstractSwitchingModel
from ..models.switching.chain import MarkovChain
from ..solvers.diffrax_step import check_solver
from .readings import checked_deviations
from .sde import SDE, Disturbance
from .step_control import Settings


class Scenario(eqx.Module):
    """Everything that decides a run, but for its key.

    A study's checkpoint holds a digest of the leaves, so a new field must add none while unused.
    """

    equation: SDE
    t: Float[Array, " times"]
    inputs: Inputs | None
    x0: Float[Array, " n"] | None
    schedule: Inputs | None
    settings: Settings
    backend: str = eqx.field(static=True)
    automatic: bool = eqx.field(static=True)
    """Whether the caller gave no solver and no `dt`."""
    falls_back: bool = eqx.field(static=True, default=False)
    """Whether the compiled program repeats a run with the stiff solver if it runs out of steps."""
    doses: Doses | None = None
    sd: Float[Array, "times m"] | None = None


def checked_scenario(
    model: object,
    t: Values,
    inputs: Inputs | None,
    kind: object,
    x0: object,
    disturbance: object,
    schedule: Schedule | None,
    solver: diffrax.AbstractSolver | None,
    dt: object,
    rtol: object,
    atol: object,
    max_steps: object,
    backend: str,
    max_dt: object = None,
    doses: Doses | None = None,
    sd: Values | None = None,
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
    times = checked_times(t, "simulate", strict=kind == "increments")
    if kind == "increments" and times.size < 2:
        raise OptionError("Increments need at least two times, to span one increment.")
    check_schedule(model, times, checked_inputs(inputs))
    check_backend(backend)
    n, m = _sizes(model, 0 if inputs is None else inputs.u.shape[-1])
    check_doses(model, times, checked_doses(doses), n)
    is_zero = isinstance(model, Model) and not callable(model.diffusion)
    is_zero = is_zero and is_known_zero(model.diffusion)  # type: ignore
    equation = SDE(model, _checked_disturbance(disturbance), n, m, kind == "increments", is_zero)
    return Scenario(
        equation,
        times,
        inputs,
        _checked_start(x0, model, n),
        _checked_modes(schedule, model, times),
        _checked_settings(solver, dt, rtol, atol, max_steps, max_dt),
        backend,
        automatic=solver is None and dt is None,
        doses=doses,
        sd=checked_deviations(equation, times, sd),
    )


@model_jit
def _sizes(model: AbstractModel, n_inputs: int) -> tuple[int, int]:
    """Compiled only so that a second call does not trace the model again."""
    return model.sizes(n_inputs)


def _checked_settings(
    solver: diffrax.AbstractSolver | None,
    dt: object,
    rtol: object,
    atol: object,
    max_steps: object,
    max_dt: object,
) -> Settings:
    solver = diffrax.Tsit5() if solver is None else solver
    check_solver(solver, adaptive=dt is None)
    if dt is not None and max_dt is not None:
        raise OptionError("dt fixes the steps and max_dt limits controlled ones, so pass only one.")
    if rtol is None:
        rtol = 1e-8 if float_dtype() == np.float64 else 1e-5
    return Settings(
        setting("dt")(dt),
        setting("rtol")(rtol),
        setting("atol", may_be_zero=True)(atol),
        setting("max_dt")(max_dt),
        solver,
        integer_option("max_steps", max_steps, limit=MAX_STEPS),
    )


def _checked_start(x0: object, model: AbstractModel, n: int) -> Array | None:
    if x0 is None:
        return None
    if isinstance(model, MarkovChain):
        raise OptionError("A MarkovChain's state is its mode, so give it initial=, and no x0.")
    start = real_array(x0, "x0", OptionError)
    if start.shape != (n,) and (start.shape, n) != ((), 1):
        raise OptionError(f"x0 has shape {start.shape}, but the state has shape ({n},).")
    if not is_traced(start) and not np.isfinite(start).all():
        raise OptionError(f"x0 must be finite, but it is {start}.")
    return to_device(start.reshape(n))


def _checked_disturbance(disturbance: object) -> tuple[Disturbance, Disturbance] | None:
    if disturbance is None:
        return None
    pair = tuple(disturbance) if isinstance(disturbance, tuple | list) else (disturbance,) * 2
    if len(pair) != 2 or not all(map(callable, pair)):
        raise OptionError(
            f"disturbance must be a function of t, or a pair of them, not {disturbance!r}."
        )
    return pair  # type: ignore


def _checked_modes(schedule: Schedule | None, model: AbstractModel, t: Array) -> Inputs | None:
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
