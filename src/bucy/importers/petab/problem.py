"""`read_petab`, and the problem that it returns."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ...common.arrays import float_dtype, is_traced, listing
from ...common.checks import integer_option
from ...common.random import generator
from ...common.types import Params, Scalar
from ...data.files.writing import FilePath
from ...data.records import Experiment
from ...errors import ModelError, OptionError
from ...filters.base import AbstractFilter
from ...filters.gaussian.kalman import ExtendedFilter
from ...inference.fitting import fit
from ...inference.problem.parameter_vector import as_names, choose_free
from ...inference.result import FitResult
from ...limits import MAX_STARTS
from ...models.model import Model, Source
from ...models.parameters import Parameter, check_names, declare, finite_array, fixed
from ..dynamics import Level
from .assembly import Batch, Diffusion
from .batch_run import BatchRun
from .columns import PARAMETER
from .description import Description
from .observations import Observations
from .parameters import Law
from .runs import Planner
from .state_noise import StateNoise

if TYPE_CHECKING:
    import pandas as pd


def read_petab(path: FilePath) -> "PetabProblem":
    """A fitting problem, from its YAML file in PEtab's format 1 or 2. It needs the extra `petab`.

    Whatever the problem uses and bucy does not support is refused by name. No file is fetched from
    a URL, and no formula is run as Python.
    """
    description = Description(path)
    if float_dtype() != np.float64:
        warnings.warn(
            "Rate constants span many orders of magnitude, and float32 gives a poor likelihood. "
            'Call jax.config.update("jax_enable_x64", True) before read_petab.',
            stacklevel=2,
        )
    return PetabProblem(description)


class PetabProblem:
    """A model, its experiments and its parameter table. `read_petab` makes one.

    All the experiments share one `model`, and run as one batch. Parameters are on their natural
    scale, and a dict of them need give only those that differ from `nominal`.
    """

    filter: AbstractFilter
    """By default, an `ExtendedFilter`. With no state noise, that solves the ODE."""
    experiments: list[Experiment]
    """The data, for `predict` and `plot_fit`. Readings at a steady state are an experiment of
    their own, at time zero."""
    files: tuple[str, ...]
    """The model and the tables that were read."""

    def __init__(self, description: Description):
        planner, self.files = Planner(description), description.files
        groups = {}
        for each in description.measurements:
            groups.setdefault((each.experiment, math.isinf(each.time)), []).append(each)
        courses = {name: planner.course(name) for name in planner.used}
        runs = [planner.at_steady_state(courses[n]) if late else courses[n] for n, late in groups]
        starts = [run.time for run in runs]
        observations = Observations(description.observables, list(groups.values()), starts)
        self._batch = Batch(planner, runs)
        self._readings = self._batch.readings(observations, [late for _, late in groups])
        self._table = {n: p for n, p in description.parameters.items() if n in planner.parameters}
        self._rows = [each.row.cells for each in description.measurements]
        self._cells = observations.cells(description.measurements)
        self._added: dict[str, Parameter] = {}
        rows = self._batch.columns.table
        self.experiments = [
            Experiment(record, {PARAMETER: row} if row.size else {}, n + ", steady state" * late)
            for record, row, (n, late) in zip(observations.records, rows, groups, strict=True)
        ]
        self._choice: tuple[Callable[..., AbstractFilter], dict] = (ExtendedFilter, {})
        self._use(self._model(None))
        self._noise_free = self._run

    @property
    def model(self) -> Model:
        return self.filter.model  # type: ignore

    @property
    def nominal(self) -> dict[str, float]:
        """Each parameter's nominal value, or NaN where the table gives none."""
        added = {name: each.value for name, each in self._added.items()}
        return {name: each.nominal for name, each in self._table.items()} | added

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that are estimated."""
        return choose_free(self.model, None)

    @property
    def priors(self) -> dict[str, Law]:
        """The priors of the objective, as `fit` and `log_density` take them."""
        return {name: each.prior for name, each in self._table.items() if each.prior}

    def log_likelihood(self, params: Params | None = None, *, throw: bool | None = None) -> Scalar:
        """The log density of all the measurements, without the priors. It is differentiable.

        A failed run raises as the filter's does. With `throw=False` it gives minus infinity.
        """
        return self._run.log_likelihood(self._values(params), throw)

    def log_prior(self, params: Params | None = None) -> Scalar:
        """The sum of the priors' log densities."""
        values = self._values(params)
        terms = (prior.log_prob(jnp.asarray(values[name])) for name, prior in self.priors.items())
        return sum(terms, jnp.zeros(()))

    def simulate(self, params: Params | None = None) -> "pd.DataFrame":
        """PEtab's simulation table: the measurements' rows, with the noise-free `simulation`."""
        import pandas as pd

        columns = list(dict.fromkeys(name for cells in self._rows for name in cells))
        table = pd.DataFrame(self._rows, columns=pd.Index(columns))
        table["time"] = table["time"].astype(float)
        table["measurement"] = self._simulated(params)[0]
        return table.rename(columns={"measurement": "simulation"})

    def chi2(self, params: Params | None = None) -> float:
        """The sum of the squared residuals of `simulate`, each over its noise, on its own scale."""
        simulated, scale, measured = self._simulated(params)
        laws = self._readings.get("distribution", ["normal"] * len(self._readings["outputs"]))
        is_log = np.char.startswith(laws, "log")[self._cells[2]]
        simulated[is_log], measured[is_log] = np.log(simulated[is_log]), np.log(measured[is_log])
        return float((((measured - simulated) / scale) ** 2).sum())

    def draw_starts(self, count: int, key: PRNGKeyArray | None = None) -> list[dict[str, float]]:
        """Starting points, from the initialization priors or else uniform on each one's scale.

        Format 2 has neither. It draws from the priors, or else between the bounds: uniformly in the
        logarithm if they are positive and a factor of 100 apart.
        """
        return self._drawn(self.free, count, key)

    def fit(
        self,
        starts: int | Sequence[Mapping[str, PyTree]] | None = None,
        *,
        key: PRNGKeyArray | None = None,
        free: Sequence[str] | None = None,
        fix: Sequence[str] = (),
        **options: PyTree,
    ) -> FitResult:
        """Fit the estimated parameters within their bounds, with the table's priors.

        Args:
            starts: A count of points from `draw_starts`, or a list of dicts of starting values. The
                default is one start, at the nominal values.
            key: Decides the draws. The default is a fixed seed.
            free: The names to fit. The default is those that the table estimates.
            fix: Names to hold at their nominal values.
            options: Any other keywords of `bucy.fit`.
        """
        nominal, fix = self.nominal, as_names(fix, "fix")
        wanted = self.free if free is None else as_names(free, "free")
        check_names([*wanted, *fix], nominal)
        names = [name for name in wanted if name not in fix]
        held = [name for name in self.free if name not in names]
        self._require(name for name in held if np.isnan(nominal[name]).any())
        if isinstance(starts, Integral):
            starts = self._drawn(names, int(starts), key)
        elif isinstance(starts, list | tuple) and all(isinstance(s, Mapping) for s in starts):
            starts = [{n: self._inside(n, value) for n, value in s.items()} for s in starts]
        priors = {name: prior for name, prior in self.priors.items() if name in names}
        options["priors"] = (priors | dict(options.get("priors") or {})) or None
        flt = self.filter.with_params({name: fixed(nominal[name]) for name in held})
        return fit(flt, self.experiments, names, starts=1 if starts is None else starts, **options)

    def with_params(self, params: Params) -> Self:
        """The same problem with other nominal values, such as a fit's `params`."""
        if is_traced(params):
            raise OptionError("Nominal values cannot be traced. Pass them to log_likelihood.")
        check_names(params, self.nominal)
        other, changed = copy.copy(self), {}
        other._table, other._added = dict(self._table), dict(self._added)
        for name, value in params.items():
            if name in self._added:
                changed[name] = other._added[name] = self._added[name].with_value(value, name)
            else:
                other._table[name] = self._table[name]._replace(nominal=float(_scalar(name, value)))
                changed[name] = other._table[name].declared()
        other._use(self.model.with_params(changed))
        return other

    def with_diffusion(
        self,
        diffusion: Source | Level | Mapping[str, Level] | None = None,
        *,
        relative: bool = False,
        size: Level | None = None,
        params: Params | None = None,
    ) -> Self:
        """The same problem with state noise, in place of any that it had.

        Args:
            diffusion: One level for all states, a dict of levels by state, or anything that `Model`
                takes. A level is a number, a parameter's name, or `bucy.positive(...)`, which is
                fitted as `diffusion` or `diffusion_<state>`.
            relative: Whether each level is multiplied by its state.
            size: Adds chemical Langevin noise, as in `read_sbml`.
            params: Further parameters, for a function to read.
        """
        added = declare(params)
        if taken := [name for name in added if name in self._table]:
            raise ModelError(f"The problem has a parameter {listing(taken)} already.")
        every = {name: each.declared() for name, each in self._table.items()} | added
        noise = StateNoise(self._batch.equations, every, diffusion, relative, size)
        other = copy.copy(self)
        other._added = {name: each for name, each in every.items() if name not in self._table}
        other._use(other._model(noise))
        return other

    def with_filter(
        self, kind: Callable[..., AbstractFilter] = ExtendedFilter, **settings: PyTree
    ) -> Self:
        """The same problem with the filter `kind(model, **settings)`, as for another `rtol`."""
        other = copy.copy(self)
        other._choice = (kind, settings)
        other._use(self.model)
        if self._noise_free is self._run:
            other._noise_free = other._run
        return other

    def __repr__(self) -> str:
        return (
            f"PetabProblem({len(self.model.states or ())} states, {len(self.experiments)} "
            f"experiments, {len(self._rows):,} measurements, {len(self.free)} estimated parameters)"
        )

    def _simulated(self, params: Params | None) -> Float[np.ndarray, "3 measurements"]:
        """The output, the scale of the noise, and the measured value."""
        values = {name: v for name, v in self._values(params).items() if name in self._table}
        runs = self._noise_free.outputs(values)
        return np.array([runs[run][:, row, column] for run, row, column in self._cells.T]).T

    def _model(self, diffusion: Diffusion | None) -> Model:
        params = {name: each.declared() for name, each in self._table.items()}
        return self._batch.model(params | self._added, diffusion, **self._readings)

    def _use(self, model: Model) -> None:
        kind, settings = self._choice
        self.filter = kind(model, **settings)
        self._run = BatchRun(self.filter, self.experiments)

    def _values(self, params: Params | None) -> Params:
        if not isinstance(params, Mapping | None):
            raise ModelError(f"params must be a dict of names and values, not {params!r}.")
        nominal, given = self.nominal, dict(params or {})
        check_names(given, nominal)
        self._require(
            n for n, each in self._table.items() if math.isnan(each.nominal) and n not in given
        )
        typed = lambda v: v if isinstance(v, jax.Array) else np.asarray(v, float_dtype())
        for name in given.keys() & self._table.keys():
            given[name] = _scalar(name, given[name])
        return {n: typed(v) if n in self._table else v for n, v in (nominal | given).items()}

    def _require(self, missing: Iterable[str]) -> None:
        if names := list(missing):
            raise ModelError(f"The table gives no nominalValue to {listing(names)}.")

    def _inside(self, name: str, value: PyTree) -> PyTree:
        """A start on its bound is moved just off it."""
        each = self._table.get(name)
        is_on_bound = each and np.ndim(value) == 0 and value in (each.lower, each.upper)
        return float(each.inside(np.array(value))) if each and is_on_bound else value

    def _drawn(
        self, names: Sequence[str], count: int, key: PRNGKeyArray | None
    ) -> list[dict[str, float]]:
        """A parameter that the table does not estimate starts from its value."""
        integer_option("starts", count, limit=MAX_STARTS)
        draws = np.random.default_rng(0) if key is None else generator(key)
        drawn = {
            n: self._table[n] for n in names if n in self._table and self._table[n].is_estimated
        }
        if endless := [name for name, each in drawn.items() if each.start_law is None]:
            raise OptionError(
                f"No start can be drawn for {listing(endless)}, with no bound and no prior. "
                "Give starts a list of dicts."
            )
        values = {name: each.draw(count, draws) for name, each in drawn.items()}
        return [{name: float(each[i]) for name, each in values.items()} for i in range(count)]


def _scalar(name: str, value: PyTree) -> Array | np.ndarray:
    array = finite_array(value, f"The parameter {name!r}")
    if array.shape != ():
        raise ModelError(
            f"The parameter {name!r} is one number, but its value has shape {array.shape}. To run "
            "a batch of values, use jax.vmap."
        )
    return array
