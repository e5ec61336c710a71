"""Simulated runs of a model: the true state, and what its sensor would record."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..common.arrays import cast_floats, is_traced, replace_fields
from ..common.random import checked_key, key_words
from ..common.status import Status, raise_if
from ..data.records import Increments, Inputs, Record, Samples
from ..data.timeline import Timeline, lay_out
from ..engine.loop.run import traverse
from ..errors import OptionError
from ..models.base import AbstractModel, Names, names_or_default
from ..models.switching.base import AbstractSwitchingModel
from .mode_jumps import Jumps
from .scenario import Scenario, checked_scenario
from .splitting import Event, PathWalk

if TYPE_CHECKING:
    import pandas

Disturbance = Callable[[Float[Array, ""]], Any]


class Simulation(eqx.Module):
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
        columns: list[tuple[str, Any]] = [("t", np.asarray(self.t))]
        states = names_or_default(self.states, "x", self.x.shape[1])
        columns += zip(states, np.asarray(self.x).T, strict=True)
        if self.modes is not None:
            columns.append(("mode", pandas.Categorical.from_codes(self.mode, self.modes)))  # type: ignore
        outputs = names_or_default(self.outputs, "y", y.shape[1])
        columns += zip((f"{name}_{suffix}" for name in outputs), y.T, strict=True)
        table = pandas.DataFrame({i: values for i, (_, values) in enumerate(columns)})
        return table.set_axis([label for label, _ in columns], axis=1)


def simulate(
    model: AbstractModel,
    t: Any,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Inputs | None = None,
    kind: Literal["samples", "increments"] = "samples",
    x0: Any = None,
    disturbance: Disturbance | tuple[Disturbance, Disturbance] | None = None,
    schedule: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    dt: Any = None,
    rtol: Any = None,
    atol: Any = 0.0,
    max_steps: int = 100_000,
    backend: Literal["auto", "native", "xla"] = "auto",
    throw: bool = True,
) -> Simulation:
    """Draw a path of the model's Itô equation, and a record of it.

    The steps follow the model, so the times may be as far apart as you like.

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
        solver: The diffrax solver for the drift. The default is `Tsit5`.
        dt: The largest fixed step. With none, the steps are error-controlled.
        rtol: The drift's error allowed in a step, relative to each state. The default is 1e-8 in
            float64 and 1e-5 in float32.
        atol: An absolute error allowed on top of that.
        max_steps: The most steps between two consecutive times.
        backend: `"auto"`, `"native"` or `"xla"`, as for a filter.
        throw: Whether a failed run raises `FilterError`, or only sets `status`.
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
    )
    random_modes = isinstance(model, AbstractSwitchingModel) and schedule is None
    if key is None and (disturbance is None or random_modes):
        raise OptionError("simulate needs a key, such as key=jax.random.key(0).")
    run = run_scenario(scenario, None if key is None else checked_key(key))
    return unless_failed(run, fixed=dt is not None) if throw else run


@eqx.filter_jit
def run_scenario(scenario: Scenario, key: PRNGKeyArray | None) -> Simulation:
    """One run. A failure only sets its status."""
    equation, t, inputs, x0, schedule, settings, backend = cast_floats(scenario)
    model = equation.model
    switching = isinstance(model, AbstractSwitchingModel)
    events, timeline, mode = _events(t, model.t0, inputs, schedule)
    moves = PathWalk(
        equation, settings, Jumps.of(model) if switching and schedule is None else None
    )
    words = None if key is None else key_words(key)
    start = moves.begin(words, x0, mode, timeline.start, timeline.in_order)
    keep = None if len(events.row) == t.size else timeline.position
    outcome = traverse(moves.walk(), *start, events, keep=keep, backend=backend)
    y, status = outcome.reports["y"], outcome.control.status
    return Simulation(
        t=t,
        x=outcome.reports["x"],
        data=Increments(t, y[1:], inputs) if equation.continuous else Samples(t, y, inputs),
        mode=outcome.reports.get("mode"),
        status=status,
        failed_between=jnp.where(status == 0, jnp.nan, outcome.control.failed_between),
        backend=outcome.backend,
        states=model.states,
        outputs=model.outputs,
        modes=model.modes if switching else None,
    )


def unless_failed(run: Simulation, fixed: bool) -> Simulation:
    """The run, or a `FilterError` that says when it failed, why, and what to try."""
    if not is_traced(run.status) and int(run.status) == Status.OK:
        return run
    sane = "Check that the model does not blow up, and is defined wherever noise can take it."
    stiff = "If the drift is stiff, try solver=diffrax.Kvaerno5()."
    advice = {
        Status.NOT_FINITE: ("Try a smaller dt, or none. " if fixed else "")
        + f"{sane} Under a root, write jnp.maximum(x, 0).",
        Status.MAX_STEPS: "Raise dt or max_steps."
        if fixed
        else f"{stiff} Or raise max_steps, or pass dt.",
        Status.STEP_TOO_SMALL: f"{sane} {stiff}",
        Status.BAD_RECORD: "Sort the times, and check t0 and the first time of the inputs.",
    }

    def describe(code: Any, times: Any) -> str:
        failure, (start, end) = Status(int(code)), times
        when = f"at t = {end:.9g}" if start == end else f"between t = {start:.9g} and t = {end:.9g}"
        return f"The simulation failed {when}: {failure.cause}. {advice[failure]}"

    one = raise_if(run.status != 0, describe, run.status, run.failed_between)
    name = "y" if isinstance(run.data, Samples) else "dy"
    data = replace_fields(run.data, **{name: getattr(run.data, name) * one})
    return replace_fields(run, x=run.x * one, data=data)


def _events(
    t: Array, t0: Array | None, inputs: Inputs | None, schedule: Inputs | None
) -> tuple[Event, Timeline, Array]:
    """The stops, for the record, the schedule and the inputs; and the first mode."""
    rows = jnp.arange(t.size, dtype=jnp.int32)
    forced = lay_out(t, t0, schedule)
    timeline = lay_out(forced.stops.interval.end, forced.start, inputs)
    position, stops = timeline.position[forced.position], timeline.stops
    blank = jnp.full(len(stops.u), -1, jnp.int32)
    first, modes = jnp.int32(0), None
    if schedule is not None:
        first = forced.start_input[0].astype(jnp.int32)
        modes = blank.at[timeline.position].set(forced.stops.u[:, 0].astype(jnp.int32))
    index = jnp.arange(blank.size, dtype=jnp.uint32)
    events = Event(stops.interval, stops.u, index, blank.at[position].set(rows), modes)
    in_order = timeline.in_order & forced.in_order
    return events, timeline._replace(position=position, in_order=in_order), first
