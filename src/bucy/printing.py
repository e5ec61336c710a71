"""What models, filters, records and estimates show when they are printed.

A pytree's leaves may be tracers, shapes, gradients or None, and may have gained axes under `vmap`.
So a view reads values only through `brief`, and runs nothing.
"""

import contextlib
import dataclasses
import inspect
import math

import jax
import numpy as np

from .common.display import Table, View, brief, concrete, fields_of, shortened, view_of
from .common.status import Status
from .data.records import Doses, Experiment, Increments, Inputs, Samples, observed
from .driver.estimate import Estimate
from .errors import BucyError
from .estimation.online import Online
from .filters.base import AbstractFilter
from .inference.sampling.density import LogDensity
from .models.base import AbstractModel, names_or_default
from .models.gaussian import Gaussian
from .models.model import Model, whole_state
from .models.parameters import Parameter
from .simulation.run import Simulation
from .simulation.steady_state import SteadyState
from .solvers.automatic import Automatic

_MOST_ROWS = 20

Pairs = list[tuple[str, str]]


@view_of.register
def _parameter(parameter: Parameter) -> View:
    text = brief(parameter.value)
    if (parameter.lower, parameter.upper) == (0, math.inf):
        text = f"positive({text})"
    elif math.isfinite(parameter.lower) or math.isfinite(parameter.upper):
        text = f"bounded({text}, {parameter.lower:g}, {parameter.upper:g})"
    return View([f"fixed({text})" if parameter.is_fixed else text])


@view_of.register
def _gaussian(law: Gaussian) -> View:
    cov, spread = concrete(law.cov), f"cov: {brief(law.cov)}"
    if cov is not None and cov.ndim == 2 and np.array_equal(cov, np.diag(np.diag(cov))):
        spread = f"variances: {brief(np.diag(cov))}"
    return View([f"Gaussian (mean: {brief(law.mean)}; {spread})"])


@view_of.register
def _steady_state(prior: SteadyState) -> View:
    return View([f"SteadyState (guess: {brief(prior.guess)})"])


@view_of.register
def _model(model: AbstractModel) -> View:
    return View([_model_title(model)], [Table((), _model_pairs(model)), _parameters(model)])


@view_of.register
def _filter(flt: AbstractFilter) -> View:
    settings, model = [], flt.model
    for field in dataclasses.fields(flt):  # type: ignore
        value = getattr(flt, field.name)
        is_shown = field.init and field.repr and field.name != "model" and field.name[0] != "_"
        if is_shown and brief(value) != brief(field.default) and not isinstance(value, Automatic):
            settings.append(f"{field.name}={brief(value)}")
    pairs = [("settings", ", ".join(settings) or "the defaults"), *_model_pairs(model)]
    title = f"{type(flt).__name__} of a {_model_title(model)}"
    return View([title], [Table((), pairs), _parameters(model)])


def _model_title(model: AbstractModel) -> str:
    sizes = [None if names is None else len(names) for names in (model.states, model.outputs)]
    if None in sizes:
        # Only the data tell how many inputs there are, and a batch of models has no sizes.
        for inputs in (len(model.inputs or ()), 32):
            with contextlib.suppress(BucyError, TypeError, ValueError, AttributeError):
                sizes = list(model.sizes(inputs))
                break
    modes, inputs = (len(getattr(model, role, None) or ()) for role in ("modes", "inputs"))
    counts = (modes, sizes[0], inputs, sizes[1], len(model.parameters))
    nouns = ("mode", "state", "input", "output", "parameter")
    parts = [_count(count, noun) for count, noun in zip(counts, nouns, strict=True) if count]
    return type(model).__name__ + (f" with {_joined(parts)}" if parts else "")


def _model_pairs(model: AbstractModel) -> Pairs:
    roles = ("modes", "states", "inputs", "outputs")
    pairs = [(role, shortened(names)) for role in roles if (names := getattr(model, role, None))]
    if isinstance(model, Model):
        sensor = "the whole state" if model.sensor is whole_state else _named(model.sensor)
        functions = [("drift", _named(model.drift)), ("sensor", sensor)]
        pairs += [(role, name) for role, name in functions if name]
        pairs += [(role, brief(getattr(model, role))) for role in ("diffusion", "noise", "prior")]
    if distribution := getattr(model, "distribution", None):
        pairs.append(("distribution", brief(distribution)))
    if events := getattr(model, "events", None):
        pairs.append(("events", str(len(events))))
    return pairs + ([] if model.t0 is None else [("t0", brief(model.t0))])


def _named(function: object) -> str:
    is_named = inspect.isfunction(function) and function.__name__[0] not in "<_"
    return brief(function) if is_named else ""


def _parameters(model: AbstractModel) -> Table:
    rows = []
    for name, parameter in model.parameters.items():
        ends = parameter.lower, parameter.upper
        known = {(-math.inf, math.inf): "any value", (0, math.inf): "positive"}
        constraint = known.get(ends, f"between {ends[0]:g} and {ends[1]:g}")
        rows.append((name, brief(parameter.value), "fixed" if parameter.is_fixed else constraint))
    return _table(("parameter", "value", "constraint"), rows, (False, True, False))


@view_of.register(Samples)
@view_of.register(Increments)
def _record(data: Samples | Increments) -> View:
    name, rows = type(data).__name__, concrete(observed(data))
    channels = _count(np.shape(observed(data))[-1], "channel")
    pairs = [("t", _span(data.t))]
    pairs += [pair for pair in fields_of(data) if pair[0] not in ("t", "y", "dy", "censored")]
    if (flags := concrete(getattr(data, "censored", None))) is not None:
        pairs.append(("censored", f"{(flags < 0).sum():,} below and {(flags > 0).sum():,} above"))
    field, table = "y" if isinstance(data, Samples) else "dy", []
    for index, column in enumerate([] if rows is None else np.moveaxis(rows, -1, 0)):
        seen = column[~np.isnan(column)]
        counts = f"{seen.size:,}", f"{column.size - seen.size:,}"
        table.append((f"{field}[{index}]", *counts, *_extremes(seen)))
    header = ("channel", "values", "missing", "least", "greatest")
    title = f"{name} of {channels} at {_times(data.t)}"
    return View([title], [Table((), pairs), _table(header, table)])


@view_of.register
def _inputs(inputs: Inputs) -> View:
    how = "held" if inputs.interpolation == "hold" else "linear"
    title = f"Inputs of {_count(np.shape(inputs.u)[-1], 'channel')}, {how} between"
    pairs = [("t", _span(inputs.t)), ("u", brief(inputs.u))]
    return View([f"{title} {_times(inputs.t)}"], [Table((), pairs)])


@view_of.register
def _doses(doses: Doses) -> View:
    return View([f"Doses at {_times(doses.t)}"], [Table((), fields_of(doses))])


@view_of.register
def _experiment(experiment: Experiment) -> View:
    name = "" if experiment.name is None else f" {experiment.name!r}"
    (title,), (pairs, *others), _ = view_of(experiment.data)
    params = [("params", brief(experiment.params))] if experiment.params else []
    return View([f"Experiment{name}: {title}"], [Table((), [*params, *pairs.rows]), *others])


@view_of.register
def _estimate(estimate: Estimate) -> View:
    pairs = [("t", _span(estimate.t)), ("log-likelihood", brief(estimate.log_likelihood))]
    pairs += [("status", _status(estimate)), ("backend", estimate.backend)]
    steps = estimate.steps
    if hasattr(steps, "method") and steps is not None and np.ndim(steps.accepted) == 0:
        counts = f"{brief(steps.accepted)} accepted and {brief(steps.rejected)} rejected"
        pairs.append(("steps", f"{counts}, by {steps.method}"))
    if estimate.extras:
        pairs.append(("extras", shortened(list(estimate.extras))))
    mean, cov, states = concrete(estimate.mean), concrete(estimate.cov), np.shape(estimate.mean)[-1]
    rows = []
    if mean is not None and cov is not None and mean.ndim == 2:
        with np.errstate(invalid="ignore"):
            columns = mean[0], mean[-1], np.sqrt(np.diag(cov[-1]))
        names = names_or_default(estimate.states, "x", states)
        rows = [(name, *map(brief, row)) for name, *row in zip(names, *columns, strict=True)]
    elif estimate.states:
        pairs.append(("states", shortened(estimate.states)))
    title = f"{type(estimate).__name__} of {_count(states, 'state')} at {_times(estimate.t)}"
    header = ("state", "first mean", "last mean", "last std")
    return View([title], [Table((), pairs), _table(header, rows)])


@view_of.register
def _simulation(run: Simulation) -> View:
    pairs = [("t", _span(run.t)), ("data", brief(run.data)), ("status", _status(run))]
    pairs += [("backend", run.backend)] + ([("modes", shortened(run.modes))] if run.modes else [])
    x, states = concrete(run.x), np.shape(run.x)[-1]
    columns = [] if x is None else np.moveaxis(x, -1, 0)
    rows = [
        (name, *_extremes(column[~np.isnan(column)]))
        for name, column in zip(names_or_default(run.states, "x", states), columns, strict=False)
    ]
    title = f"Simulation of {_count(states, 'state')} at {_times(run.t)}"
    return View([title], [Table((), pairs), _table(("state", "least", "greatest"), rows)])


@view_of.register
def _online(online: Online) -> View:
    when = "before its first update" if online.t is None else f"at t = {brief(online.t)}"
    pairs = [pair for pair in fields_of(online) if pair[0] != "t"]
    return View([f"Online {type(online.filter).__name__} {when}"], [Table((), pairs)])


@view_of.register
def _log_density(density: LogDensity) -> View:
    start = density.start
    pairs = [(name, brief(value)) for name, value in start.items()]
    title = f"LogDensity of {_count(len(start), 'parameter')}, which starts at the position"
    return View([title], [Table((), pairs)])


def _status(run: Estimate | Simulation) -> str:
    status = concrete(run.status)
    if status is None or status.dtype.kind != "i":
        return brief(run.status)
    if status.ndim:
        return f"{np.count_nonzero(status):,} of {_count(status.size, 'run')} failed"
    if status == Status.OK:
        return "OK"
    start, end = map(brief, np.asarray(run.failed_between))
    return f"{Status(int(status)).name}: {Status(int(status)).cause}, between t = {start} and {end}"


def _times(t: jax.Array) -> str:
    *batch, times = np.shape(t)
    return _count(times, "time") + (f", in a batch of {' × '.join(map(str, batch))}" * bool(batch))


def _span(t: jax.Array) -> str:
    times = concrete(t)
    if times is None or not times.size:
        return brief(t)
    # Times may count from a distant origin, such as that of a calendar.
    digits = 12 if times.dtype == np.float64 and times.min() > 1000 * np.ptp(times) else 6
    return f"{times.min():.{digits}g} to {times.max():.{digits}g}"


def _extremes(values: np.ndarray) -> tuple[str, str]:
    return (brief(values.min()), brief(values.max())) if values.size else ("-", "-")


def _table(header: tuple[str, ...], rows: list, right: tuple[bool, ...] = ()) -> Table:
    if len(rows) > _MOST_ROWS:
        more = f"and {len(rows) - _MOST_ROWS + 1:,} more"
        rows = [*rows[: _MOST_ROWS - 1], (more, *[""] * (len(header) - 1))]
    return Table(header, rows, right or (False, *[True] * (len(header) - 1)))


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
