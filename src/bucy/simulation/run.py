"""Simulated runs of a model: the true state, and what its sensor would record."""

import functools
from typing import TYPE_CHECKING, Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from ..common.arrays import cast_floats, is_traced, replace_fields
from ..common.compilation import model_jit
from ..common.diffrax_options import without_diffrax_options
from ..common.display import Displayed
from ..common.random import checked_key, key_words
from ..common.status import (
    ENDLESS_ADVICE,
    FailureTimes,
    Status,
    first_failure,
    raise_on_status,
    status_if,
)
from ..data.records import Doses, Increments, Inputs, Record, Samples
from ..data.schedule import Schedule
from ..data.timeline import Timeline, lay_out
from ..engine.loop.run import traverse
from ..engine.tracing.primitives import any_lane, is_staged
from ..errors import OptionError
from ..models.base import AbstractModel, Names, names_or_default
from ..models.prior import STEADY_STATE_ADVICE
from ..models.switching.base import AbstractSwitchingModel
from .mode_jumps import Jumps
from .readings import redrawn
from .scenario import Scenario, checked_scenario
from .sde import Disturbance
from .segments import path_loop
from .solver_choice import has_no_state_noise, is_stiff, scenarios_to_try, stiff_version
from .splitting import PathStop
from .step_control import select

if TYPE_CHECKING:
    import pandas


class Simulation(Displayed, eqx.Module):
    """One simulated run. Under `vmap` every array gains a leading axis.

    Attributes:
        t: The times.
        x: The true state, with the shape (times, states). It is NaN from a failure on.
        data: The record, ready for a filter: `Samples` or `Increments`.
        mode: For a switching model, the position of the mode at each time. Otherwise None.
        status: A `Status`: zero if all went well.
        failed_between: The two times between which the run failed, or NaN.
        backend: Which back end ran: `"native"` or `"xla"`.
        states: The names of the states, if the model has them.
        outputs: The names of the outputs, likewise.
        modes: The names of the modes, likewise.
    """

    t: Float[Array, " times"]
    x: Float[Array, "times n"]
    data: Record
    mode: Int[Array, " times"] | None
    status: Int[Array, ""]
    failed_between: Float[Array, " 2"]
    backend: str = eqx.field(static=True)
    states: Names = eqx.field(static=True)
    outputs: Names = eqx.field(static=True)
    modes: Names = eqx.field(static=True)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each time: `t`, each true state, the mode, and each output.

        An output's label ends in `_measured`, or in `_increment` for the increment that ends there.
        """
        import pandas

        if self.x.ndim != 2:
            raise OptionError(
                f"This simulation is a batch, with an x of shape {self.x.shape}. Pick one run "
                "first: jax.tree.map(lambda array: array[0], simulation)."
            )
        if isinstance(self.data, Samples):
            suffix, y = "measured", np.asarray(self.data.y)
        else:
            suffix, y = "increment", np.insert(np.asarray(self.data.dy), 0, np.nan, axis=0)
        columns: list[tuple[str, object]] = [("t", np.asarray(self.t))]
        states = names_or_default(self.states, "x", self.x.shape[1])
        columns += zip(states, np.asarray(self.x).T, strict=True)
        if self.modes is not None:
            columns.append(("mode", pandas.Categorical.from_codes(self.mode, self.modes)))  # type: ignore
        outputs = names_or_default(self.outputs, "y", y.shape[1])
        columns += zip((f"{name}_{suffix}" for name in outputs), y.T, strict=True)
        table = pandas.DataFrame({i: values for i, (_, values) in enumerate(columns)})
        return table.set_axis([label for label, _ in columns], axis=1)


Simulation.failed_between = FailureTimes()  # type: ignore


@without_diffrax_options
def simulate(
    model: AbstractModel,
    t: ArrayLike,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Inputs | None = None,
    kind: Literal["samples", "increments"] = "samples",
    x0: ArrayLike | None = None,
    disturbance: Disturbance | tuple[Disturbance, Disturbance] | None = None,
    schedule: Schedule | None = None,
    solver: diffrax.AbstractSolver | None = None,
    dt: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int = 100_000,
    backend: Literal["auto", "native", "xla"] = "auto",
    throw: bool = True,
    max_dt: ArrayLike | None = None,
    doses: Doses | None = None,
    sd: ArrayLike | None = None,
) -> Simulation:
    """Draw a path of the model's Itô equation, and a record of it.

    The equation is `dx = drift dt + diffusion dW`. It is solved by Strang's splitting, which has
    weak order two: the noise of each short cell of time is applied at its middle, and a diffrax
    solver carries the drift from one middle to the next. The steps follow the model, so the times
    may be as far apart as you like.

    Args:
        model: A model, with or without modes.
        t: The times of the record. The path starts at the model's `t0`, or else at the first.
        key: Decides the start and all the noise, as from `jax.random.key(0)`.
        inputs: The known inputs, if the model takes any.
        kind: `"samples"`, or `"increments"` for continuous observations.
        x0: The starting state. The default is a draw from the prior.
        disturbance: A function of t, such as `jnp.sin`, in place of every white noise; or a pair,
            for the state and the sensor. No key is then needed, and without one the default start
            is the prior's mean.
        schedule: A `Schedule` that forces the modes. By default they jump at random.
        solver: The diffrax solver for the drift. With no `solver` and no `dt`, a run takes `Tsit5`,
            and is repeated with `Rosenbrock` if it needs more than `max_steps`. Inside `jax.jit`,
            only a model with no state noise is repeated. With `dt` alone, the solver is `Tsit5`.
        dt: The largest fixed step. With none, the steps are error-controlled.
        rtol: The drift's error allowed in a step, relative to each state. The default is 1e-8 in
            float64 and 1e-5 in float32.
        atol: An absolute error allowed on top of that.
        max_steps: The most steps between two consecutive times.
        backend: `"auto"`, `"native"` or `"xla"`, as for a filter.
        throw: Whether a failed run raises `FilterError`, or only sets `status`.
        max_dt: The longest error-controlled step. Use it if the drift has a brief pulse, which a
            long step could miss.
        doses: Amounts that are added to the state at known times. The record keeps them.
        sd: Each sample's own deviation, as `Samples` takes it. The record keeps it.
    """
    scenario = checked_scenario(
        model,
        t,
        inputs,
        kind,
        x0,
        disturbance,
        schedule,
        solver,
        dt,
        rtol,
        atol,
        max_steps,
        backend,
        max_dt,
        doses,
        sd,
    )
    random_modes = isinstance(model, AbstractSwitchingModel) and schedule is None
    if key is None and (disturbance is None or random_modes):
        raise OptionError("simulate needs a key, such as key=jax.random.key(0).")
    return simulate_scenario(scenario, None if key is None else checked_key(key), throw)


def simulate_scenario(scenario: Scenario, key: PRNGKeyArray | None, throw: bool) -> Simulation:
    """One run, with the stiff solver if the choice is open and the run needs it."""
    if is_staged() and has_no_state_noise(scenario):
        # This compiles both solvers. With noise that would cost more than most users would gain.
        scenario = scenarios_to_try(scenario)[-1]
    run = run_scenario(scenario, key)
    if scenario.automatic and not scenario.falls_back:
        failed = run.status == Status.MAX_STEPS
        needed = any_lane(failed) if is_traced(failed) else failed
        if not is_traced(needed) and needed and (stiff := stiff_version(scenario)) is not None:
            scenario, again = stiff, run_scenario(stiff, key)
            run = select(failed, again, _like(again, run)) if is_traced(failed) else again
    return _raise_if_failed(run, scenario) if throw else run


@model_jit
def run_scenario(scenario: Scenario, key: PRNGKeyArray | None) -> Simulation:
    """One run. A failure only sets its status."""
    run = _run(scenario, key)
    if not scenario.falls_back:
        return run
    stiff, failed = stiff_version(scenario), run.status == Status.MAX_STEPS
    assert stiff is not None
    # A run that needs no second try must not be refused for the size of the stiff solver's step.
    stiff = replace_fields(stiff, backend="xla" if scenario.backend == "xla" else "auto")
    again = lambda: select(failed, _like(run, _run(stiff, key)), run)
    return jax.lax.cond(any_lane(failed), again, lambda: run)


def _like(pattern: Simulation, run: Simulation) -> Simulation:
    return replace_fields(run, backend=pattern.backend)


def _run(scenario: Scenario, key: PRNGKeyArray | None) -> Simulation:
    scenario = cast_floats(scenario)
    equation, t, inputs, schedule = (
        scenario.equation,
        scenario.t,
        scenario.inputs,
        scenario.schedule,
    )
    model = equation.model
    switching = isinstance(model, AbstractSwitchingModel)
    events, timeline, mode = _events(t, model.t0, inputs, schedule, scenario.doses)
    starts_at_rest = scenario.x0 is None and model.starts_at_rest
    if starts_at_rest:
        at_rest = model.started(timeline.start, timeline.start_input, scenario.backend)
        equation = replace_fields(equation, model=at_rest)
    jumps = Jumps.of(model) if switching and schedule is None else None
    splitting = path_loop(equation, scenario.settings, jumps, events)
    words = None if key is None else key_words(key)
    start = splitting.begin(words, scenario.x0, mode, timeline.start, timeline.in_order)
    keep = None if len(events.row) == t.size else timeline.position
    outcome = traverse(splitting.loop(), *start, events, keep=keep, backend=scenario.backend)
    y, status = outcome.reports["y"], outcome.control.status
    if starts_at_rest:
        status = jnp.where(status == Status.BAD_PRIOR, jnp.int32(Status.NO_STEADY_STATE), status)
    if key is not None and (scenario.sd is not None or not model.has_normal_readings):
        points = t, outcome.reports["x"], events.u[timeline.position]
        y = redrawn(equation, y, scenario.sd, points, outcome.reports.get("mode"), key)
        status = first_failure(status, status_if(~jnp.isfinite(y).all(), Status.NOT_FINITE))
    samples = functools.partial(Samples, sd=scenario.sd)
    kind, rows = (Increments, y[1:]) if equation.continuous else (samples, y)
    return Simulation(
        t=t,
        x=outcome.reports["x"],
        data=kind(t, rows, inputs, doses=scenario.doses),
        mode=outcome.reports.get("mode"),
        status=status,
        failed_between=outcome.control.failed_between,
        backend=outcome.backend,
        states=model.states,
        outputs=model.outputs,
        modes=model.modes if switching else None,
    )


def _raise_if_failed(run: Simulation, scenario: Scenario) -> Simulation:
    """The run, or a `FilterError` that says when it failed, why, and what to try."""
    name = "y" if isinstance(run.data, Samples) else "dy"
    advice, between = functools.partial(_advice, scenario), vars(run)["failed_between"]
    x, y = raise_on_status(
        "The simulation", advice, run.status, between, (run.x, getattr(run.data, name))
    )
    return replace_fields(run, x=x, data=replace_fields(run.data, **{name: y}))


def _advice(scenario: Scenario, status: Status) -> str:
    settings = scenario.settings
    sane = "Check that the model does not blow up, and is defined wherever noise can take it."
    if settings.dt is not None:
        steps = "Raise dt or max_steps."
    else:
        steps = "Raise max_steps." if settings.max_dt is None else "Raise max_dt or max_steps."
        if not is_stiff(scenario):
            steps = f"If the drift is stiff, pass solver=bucy.Rosenbrock(). {steps}"
        elif not has_no_state_noise(scenario):
            steps += (
                " Noise that is large on a fast state needs steps as short as that state's time "
                "constant, so give such a state less noise, or none."
            )
    return {
        Status.NOT_FINITE: ("" if settings.dt is None else "Try a smaller dt, or none. ")
        + f"{sane} Under a root, write jnp.maximum(x, 0).",
        Status.MAX_STEPS: steps,
        Status.STEP_TOO_SMALL: sane,
        Status.ENDLESS: ENDLESS_ADVICE,
        Status.BAD_RECORD: "Sort the times. Check t0, and when the inputs and doses begin.",
        Status.BAD_PRIOR: "Check the values of the parameters that the prior reads.",
        Status.NO_STEADY_STATE: STEADY_STATE_ADVICE,
    }.get(status, "")


def _events(
    t: Array, t0: Array | None, inputs: Inputs | None, schedule: Inputs | None, doses: Doses | None
) -> tuple[PathStop, Timeline, Array]:
    """The stops, for the record, the schedule, the doses and the inputs; and the first mode."""
    rows = jnp.arange(t.size, dtype=jnp.int32)
    forced = lay_out(t, t0, schedule)
    timeline = lay_out(forced.stops.interval.end, forced.start, inputs, doses=doses)
    position, stops = timeline.position[forced.position], timeline.stops
    blank = jnp.full(len(stops.u), -1, jnp.int32)
    first, modes = jnp.int32(0), None
    if schedule is not None:
        first = forced.start_input[0].astype(jnp.int32)
        modes = blank.at[timeline.position].set(forced.stops.u[:, 0].astype(jnp.int32))
    index = jnp.arange(blank.size, dtype=jnp.uint32)
    events = PathStop(
        stops.interval, stops.u, index, blank.at[position].set(rows), modes, stops.dose
    )
    in_order = timeline.in_order & forced.in_order
    return events, timeline._replace(position=position, in_order=in_order), first
