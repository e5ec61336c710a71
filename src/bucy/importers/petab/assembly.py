"""One model for a batch of runs, which differ only in a row of numbers."""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...common.arrays import float_dtype, listing
from ...common.types import Params
from ...errors import ModelError
from ...models.gaussian import Gaussian
from ...models.model import Model, Source
from ...models.parameters import Parameter, fixed
from ..dynamics import KnownStart, model_events
from ..evaluation import INPUT, Channels, Formulas, Place, state_places
from ..expressions import CLOCK, TIME, Expression, number, substitute, symbol, symbols_in
from .columns import PARAMETER, Columns
from .observations import Observations
from .runs import Planner, Run
from .steady import SteadyStates

Diffusion = Callable[["Batch"], Source]
"""Makes the state noise of a batch's model."""

_NEVER = 1e30
"""The time of a change that a run does not have."""


class Batch:
    """The runs' formulas, merged. Nothing is compiled until `model` is called."""

    def __init__(self, planner: Planner, runs: Sequence[Run]):
        self.planner, self.runs, self.equations = planner, runs, planner.equations
        self.columns = Columns(len(runs))
        merged = lambda vectors: [self.columns.merge(each) for each in zip(*vectors, strict=True)]
        values = [planner.values(run) for run in runs]
        self._values = dict(zip(values[0], merged(each.values() for each in values), strict=True))
        self._known = {CLOCK, *self.equations.states, *planner.parameters}
        self.drift = self.finished(self.equations.drift)
        self._state = self._checked(merged(run.state for run in runs))
        unchanged = (_NEVER, tuple(map(symbol, self.equations.states)))
        self.events = []
        for index in range(max(len(run.changes) for run in runs)):
            times, states = zip(
                *((*run.changes[index:], unchanged)[0] for run in runs), strict=True
            )
            self.events.append((TIME - self.columns.numbers(times), self._checked(merged(states))))
        margins, resets = self.finished(self.equations.margins()), self.equations.resets
        self.events += zip(margins, map(self.finished, resets), strict=True)
        sources = list(dict.fromkeys(run.source for run in runs if run.source))
        self._sources = Batch(planner, sources) if sources else None
        rows = [sources.index(run.source) if run.source else 0 for run in runs]
        self._source = self.columns.numbers(rows)
        self._has_source = self.columns.numbers([run.source is not None for run in runs])

    @property
    def places(self) -> dict[str, Place]:
        return state_places(self.equations.states) | self.columns.places

    def finished(self, formulas: Sequence[Expression]) -> list[Expression]:
        """Formulas with the constants' values put in."""
        return self._checked(substitute(formulas, self._values))

    def model(
        self, params: Mapping[str, Parameter], diffusion: Diffusion | None, **readings: PyTree
    ) -> Model:
        return self._model(params, diffusion, prior=self._prior(params, diffusion), **readings)

    def steady_states(
        self, params: Mapping[str, Parameter], diffusion: Diffusion | None
    ) -> SteadyStates:
        model = self._model(params, diffusion, prior=Gaussian(np.zeros(len(self.drift)), 0.0))
        is_timed = bool(self.events) or CLOCK in symbols_in(self.drift)
        names = [name for name in params if name in self.symbols]
        starts, table = np.array([run.time for run in self.runs]), self.columns.table
        prior = self._prior(params, None)
        return SteadyStates(model, prior, names, table, starts, self.planner.span, is_timed)

    @functools.cached_property
    def symbols(self) -> set[str]:
        """What the course of the states depends on."""
        events = (formula for when, then in self.events for formula in (when, *then))
        own = set(symbols_in([*self.drift, *self._state, *events]))
        return own if self._sources is None else own | self._sources.symbols

    def readings(self, observations: Observations, is_steady: Sequence[bool]) -> dict[str, PyTree]:
        """The arguments of `Model` that describe what is measured."""
        self._known |= set(observations.inputs.values())
        late = number(SteadyStates.final_time(self.planner.span))
        clock = self.columns.merge([late if flag else TIME for flag in is_steady])
        parts = []
        for part in range(2):
            outputs = zip(*observations.readings, strict=True)
            formulas = [self.columns.merge([r and r[part] for r in each]) for each in outputs]
            formulas = self.finished(self.equations.expanded(formulas))
            parts.append(substitute(formulas, {CLOCK: clock}))
        inputs = list(observations.inputs.values())
        places = self.places | {name: (INPUT, index) for index, name in enumerate(inputs)}
        found = {"sensor": Channels.of(parts[0], places), "noise": Channels.of(parts[1], places)}
        if set(observations.distributions) != {"normal"}:
            found |= {"distribution": observations.distributions}
        return found | {"outputs": observations.names, "inputs": inputs or None}

    def _model(
        self, params: Mapping[str, Parameter], diffusion: Diffusion | None, **others: PyTree
    ) -> Model:
        noise, table = 0.0 if diffusion is None else diffusion(self), self.columns.table
        return Model(
            drift=Formulas.of(self.drift, self.places),
            diffusion=noise,
            params=dict(params) | ({PARAMETER: fixed(table[0])} if table.size else {}),
            states=self.equations.states,
            events=model_events(self.events, self.places),
            **others,
        )

    def _prior(
        self, params: Mapping[str, Parameter], diffusion: Diffusion | None
    ) -> Callable[[Params], Gaussian]:
        state = Formulas.of(self._state, self.places)
        if self._sources is None:
            return KnownStart(state)
        which = Formulas.of([self._source, self._has_source], self.places)
        return _FromSteadyState(self._sources.steady_states(params, diffusion), which, state)

    def _checked(self, formulas: list[Expression]) -> list[Expression]:
        known = self._known | set(self.columns.places)
        if missing := [name for name in symbols_in(formulas) if name not in known]:
            raise ModelError(
                f"Neither the model nor the tables give a value to {listing(missing)}."
            )
        return formulas


class _FromSteadyState:
    """A prior: the steady state of a run's source, and then the changes of its condition."""

    def __init__(self, rests: SteadyStates, which: Formulas, state: Formulas):
        self.rests, self.which, self.state = rests, which, state

    def __call__(self, p: Params) -> Gaussian:
        nothing = jnp.zeros(0, float_dtype())
        # These do not depend on the experiment, so under `vmap` they are computed once for all.
        means, covs = self.rests({name: value for name, value in p.items() if name != PARAMETER})
        index, has_source = self.which(nothing, nothing, nothing, p)
        change = lambda x: self.state(nothing, x, nothing, p)
        mean = jnp.where(has_source > 0, means[index.astype(int)], 1.0)
        if covs is None:
            return Gaussian(change(mean), 0.0)
        slope = jax.jacfwd(change)(mean)
        cov = slope @ jnp.where(has_source > 0, covs[index.astype(int)], 0.0) @ slope.T
        return Gaussian(change(mean), (cov + cov.T) / 2)
