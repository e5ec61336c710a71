"""A stochastic differential equation with a noisy sensor."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..common.arrays import (
    Boxed,
    Hint,
    float_dtype,
    is_known_zero,
    is_traced,
    listing,
    real_array,
    replace_fields,
    to_device,
)
from ..common.types import Flag, Input, Params, State, Time, Values
from ..engine.tracing.dependence import depends_on
from ..engine.tracing.index_check import overruns
from ..engine.tracing.primitives import is_staged
from ..errors import BucyError, ModelError
from .base import AbstractModel, Holding
from .distributions.channels import (
    Declared,
    Given,
    Group,
    are_normal,
    check_scales,
    declare_distributions,
    grouped,
)
from .functions import ModelFunction, boxed_source
from .gaussian import Gaussian, checked_law, gaussian_like
from .hybrid.event import Event, checked_events
from .hybrid.surfaces import find_surfaces
from .parameters import finite_array
from .prior import AbstractSteadyState, Prior

Factor = Float[Array, " rows"] | Float[Array, "rows columns"]
"""A square root of a covariance: the diagonal of one, or a matrix."""
ModelCallable = Callable[[Time, State, Input, Params], Values]
Source = Values | ModelCallable
"""A constant, or a function of `(t, x, u, p)`."""

_MOST_UNNAMED_INPUTS = 32


class Model(AbstractModel):
    """The Itô equation `dx = drift dt + diffusion dW`, seen through `sensor` with `noise`.

    Args:
        drift: A function of `(t, x, u, p)`: the time, the state vector, the input vector, and a
            dict of the parameters on their natural scale.
        diffusion: A square-root factor, not a variance: a number, a vector (a diagonal), a matrix
            with a row per state, or a function of `(t, x, u, p)` that returns one.
        sensor: A function of `(t, x, u, p)`. The default is the state itself.
        noise: The sensor's square-root factor, in any form that `diffusion` takes.
        prior: A `Gaussian` or a `SteadyState`, or a function of `p` that returns one.
        t0: When the prior holds. The default is the record's first time.
        params: Name to value: a number, an array or any pytree, or one wrapped in `positive`,
            `bounded` or `fixed`.
        states: Names of the states.
        outputs: Names of the sensor's channels. With no `sensor`, they default to `states`.
        inputs: Names of the inputs.
        distribution: That of a reading about the sensor's value, with `noise` as its scale:
            `"normal"`, `"lognormal"`, `"laplace"`, `"loglaplace"`, `"poisson"`, a `StudentT`, a
            `NegativeBinomial` or a `Wrapped`. Give one for all channels, a list, or a dict by
            output, in which the outputs that are left out are normal. A count has no scale.
        events: A list of `Event`, each a jump of the state when a condition is met.
    """

    _drift: Boxed
    _diffusion: Boxed
    _sensor: Boxed
    _noise: Boxed
    _prior: Boxed
    _built_as_ode: Hint = eqx.field(static=True, repr=False)
    """Whether each of the `noise_constants` was zero, or was traced, when it was built."""
    distribution: Declared = eqx.field(static=True, default=None)
    events: tuple[Event, ...] = eqx.field(default=(), repr=False)
    _holding: Holding | None = eqx.field(default=None, repr=False)
    """Set within a step, while the switches keep their values."""

    def __init__(
        self,
        drift: ModelCallable,
        diffusion: Source = 0.0,
        sensor: ModelCallable | None = None,
        noise: Source = 0.0,
        prior: Prior | Callable[[Params], Prior] | None = None,
        *,
        t0: Values | None = None,
        params: Params | None = None,
        states: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        distribution: Given | None = None,
        events: Sequence[Event] = (),
    ):
        sensor = whole_state if sensor is None else sensor
        for role, function in (("drift", drift), ("sensor", sensor)):
            if not callable(function):
                raise ModelError(f"{role} must be a function of (t, x, u, p), not {function!r}.")
        if not (isinstance(prior, Prior) or callable(prior)):
            raise ModelError(
                "prior must be bucy.Gaussian(mean, cov), bucy.SteadyState(guess), or a function "
                f"of p that returns one, but it is {prior!r}."
            )
        self._describe(t0, params, states, outputs, inputs)
        if sensor is whole_state and outputs is None:
            self.outputs = self.states
        self.distribution = declare_distributions(distribution, self.outputs)
        self._drift, self._sensor = ModelFunction(drift), ModelFunction(sensor)
        self._prior = boxed_source(prior if callable(prior) else _checked_prior(prior))
        self._diffusion = boxed_source(_constant_or_function(diffusion, "diffusion"), True)
        self._noise = boxed_source(_constant_or_function(noise, "noise"), True)
        self.events, self._holding = checked_events(events), None
        self._built_as_ode = Hint(
            all(is_traced(a) or is_known_zero(a) for a in self.noise_constants)
        )

    def __check_init__(self) -> None:
        try:
            self.sizes(len(self.inputs or ()))
        except UnnamedInputs:
            # Only the data tell how many inputs there are. The least number that serves is traced.
            for count in range(1, _MOST_UNNAMED_INPUTS + 1):
                with contextlib.suppress(ModelError):
                    self.sizes(count)
                    break
        if callable(prior := self.prior):
            # `Gaussian` checks the parameters that it is given as they are.
            jax.eval_shape(lambda: prior(self.params))

    @property
    def drift(self) -> ModelCallable:
        return self._drift.open()

    @property
    def diffusion(self) -> Array | ModelCallable:
        return self._diffusion.open()

    @property
    def sensor(self) -> ModelCallable:
        return self._sensor.open()

    @property
    def noise(self) -> Array | ModelCallable:
        return self._noise.open()

    @property
    def prior(self) -> Prior | Callable[[Params], Prior]:
        return self._prior.open()

    @property
    def was_built_as_ode(self) -> bool:
        return self._built_as_ode.holds

    @property
    def noise_constants(self) -> list[Array]:
        """The diffusion and the prior's covariance, where they are arrays and not functions."""
        constants = [] if callable(self.diffusion) else [self.diffusion]
        return constants + ([self.prior.cov] if isinstance(self.prior, Gaussian) else [])

    def replace(self, **arguments: PyTree) -> "Model":
        """A copy with some of the constructor's arguments replaced."""
        names = ("drift", "diffusion", "sensor", "noise", "prior", "t0", "states", "inputs")
        current = {name: getattr(self, name) for name in names}
        current |= {
            "params": self.parameters,
            "distribution": self.distribution,
            "events": self.events,
        }
        implied = self.sensor is whole_state and self.outputs == self.states
        current["outputs"] = None if "sensor" in arguments or implied else self.outputs
        return Model(**(current | arguments))

    def initial_law(self, t: Time | None = None, u: Input | None = None) -> Gaussian:
        """The prior, at the current parameters. If traced values make it no law, it is NaN.

        A steady state needs the first time and inputs, if the equations read them. The model that
        a filter sees in a run has them already.
        """
        prior = self._declared_prior()
        if isinstance(prior, Gaussian):
            return prior
        if t is not None and u is not None:
            return prior.law(self, t, u)
        if self._is_autonomous(prior.guess):
            return prior.law(self, to_device(0.0), to_device([]))
        if is_staged():
            # A caller that traces the model may need only the shapes.
            unknown = jnp.full_like(prior.guess, jnp.nan)
            return gaussian_like(unknown, jnp.diag(unknown))
        raise UnknownStart(
            "The steady state depends on the first time or inputs, which are not known here. "
            "model.initial_law(t, u) finds it."
        )

    @property
    def state_size(self) -> int:
        return jax.eval_shape(lambda: self._first_state()).size

    @property
    def starts_at_rest(self) -> bool:
        prior = self.prior
        prior = jax.eval_shape(lambda: self._declared_prior()) if callable(prior) else prior
        return isinstance(prior, AbstractSteadyState)

    def started(self, t: Time, u: Input, backend: str = "auto") -> "Model":
        prior = self._declared_prior()
        if isinstance(prior, Gaussian):
            return self
        return replace_fields(self, _prior=Boxed(prior.law(self, t, u, backend)))

    def _first_state(self) -> State:
        prior = self._declared_prior()
        return prior.mean if isinstance(prior, Gaussian) else prior.guess

    def _is_autonomous(self, x: State) -> bool:
        roles = lambda t: [role(t, x, to_device([])) for role in (self.drift_at, self.diffusion_at)]
        with contextlib.suppress(UnnamedInputs):
            return not (self.inputs or depends_on(roles, jax.ShapeDtypeStruct((), float_dtype())))
        return False

    def _declared_prior(self) -> Prior:
        if isinstance(self.prior, Prior):
            return self.prior
        try:
            prior = self._call("prior", self._prior)
        except TypeError as cause:
            raise ModelError(f"prior(p) failed: {cause}") from cause
        if not isinstance(prior, Prior):
            raise ModelError(
                f"prior(p) must return a bucy.Gaussian or a SteadyState, but returned {prior!r}."
            )
        return _checked_prior(prior)

    def prior_is_valid(self) -> Flag:
        law = self.initial_law()
        finite = jnp.isfinite(law.mean).all() & jnp.isfinite(law.cov).all()
        return finite & (jnp.diagonal(law.cov) >= 0).all()

    def drift_at(self, t: Time, x: State, u: Input) -> State:
        """The drift at the current parameters."""
        if self._holding is not None:
            return self._holding.evaluate(self, "drift", (t, x, u))
        rate = self._evaluate("drift", self._drift, t, x, u)
        if rate.shape != x.shape and (rate.shape, x.shape) != ((), (1,)):
            raise ModelError(
                f"drift returned shape {rate.shape}, but the state has shape {x.shape}."
            )
        return rate.reshape(x.shape)

    def sensor_at(self, t: Time, x: State, u: Input) -> Float[Array, " m"]:
        """The noise-free reading at the current parameters."""
        if self._holding is not None:
            return self._holding.evaluate(self, "sensor", (t, x, u))
        reading = self._evaluate("sensor", self._sensor, t, x, u)
        if reading.ndim > 1:
            raise ModelError(f"sensor must return a vector, but returned shape {reading.shape}.")
        return reading.reshape(-1)

    def diffusion_at(self, t: Time, x: State, u: Input) -> Factor:
        """The diffusion factor: a vector if it is diagonal, or else a matrix."""
        if self._holding is not None:
            return self._holding.evaluate(self, "diffusion", (t, x, u))
        return self._factor("diffusion", self._diffusion, t, x, u, x.size, "the state")

    def noise_at(self, t: Time, x: State, u: Input) -> Factor:
        """The sensor's noise factor: a vector if it is diagonal, or else a matrix."""
        if self._holding is not None:
            return self._holding.evaluate(self, "noise", (t, x, u))
        channels = jax.eval_shape(self.sensor_at, t, x, u).size
        return self._factor("noise", self._noise, t, x, u, channels, "the sensor")

    @property
    def has_normal_readings(self) -> bool:
        return are_normal(self.distribution)

    def distributions(self, channels: int) -> list[Group]:
        """Each distribution at the current parameters, with the channels that have it."""
        return grouped(self.distribution, channels, self.params)

    def has_switches(self, n_inputs: int = 0) -> bool:
        """Whether integration stops for an event, or for a switch in the time or the state."""
        return len(find_surfaces(self, n_inputs, with_sensor=True)) > 0

    def hybrid_parts(self) -> tuple[Self]:
        return (self,)

    def with_holding(self, holding: Callable[[int], Holding] | None) -> Self:
        return replace_fields(self, _holding=holding and holding(0))

    def as_written(self, role: str, event: int | None) -> Callable[[Time, State, Input], Array]:
        """A function of the model, or the "when" or the "then" of an event."""
        if event is None:
            return functools.partial(getattr(Model, f"{role}_at"), self)
        return functools.partial(self._event_at, role, event)

    def sizes(self, n_inputs: int) -> tuple[int, int]:
        (n,) = _probe("prior", self._first_state)
        _check_count("states", self.states, n, "the prior's mean")
        point = ((), (n,), (n_inputs,))
        _probe("drift", self.drift_at, *point)
        (m,) = _probe("sensor", self.sensor_at, *point)
        _probe("diffusion", self.diffusion_at, *point)
        noise = _probe("noise", self.noise_at, *point)
        if self.distribution is not None:
            check_scales(self.distributions(m), noise, self.noise)
        for event, role in itertools.product(range(len(self.events)), ("when", "then")):
            _probe(f"events[{event}].{role}", self.as_written(role, event), *point)
        _check_count("outputs", self.outputs, m, "the sensor")
        return n, m

    def _event_at(self, role: str, event: int, t: Time, x: State, u: Input) -> Array:
        name, function = f"events[{event}].{role}", self.events[event].functions[role]
        value = self._evaluate(name, function, t, x, u)
        if role == "then":
            if value.shape != x.shape and (value.shape, x.shape) != ((), (1,)):
                raise ModelError(
                    f"{name} returned shape {value.shape}. It must return the whole new state, "
                    f"of shape {x.shape}, such as x.at[0].set(0.0)."
                )
            return value.reshape(x.shape)
        given = jax.eval_shape(lambda: jnp.asarray(self._call(name, function, t, x, u)))
        if value.size != 1 or given.dtype == bool:
            found = "true or false" if given.dtype == bool else f"shape {value.shape}"
            raise ModelError(
                f"{name} returned {found}. It must return one number that rises through zero: "
                "for x[0] > 5, write x[0] - 5."
            )
        return value.reshape(())

    def _factor(
        self, role: str, source: Boxed, t: Time, x: State, u: Input, rows: int, owner: str
    ) -> Factor:
        is_function = isinstance(source, ModelFunction)
        factor = self._evaluate(role, source, t, x, u) if is_function else source.open()
        if factor.ndim == 0:
            return jnp.broadcast_to(factor, (rows,))
        if factor.ndim > 2 or factor.shape[0] != rows:
            raise ModelError(
                f"{role} has shape {factor.shape}, but {owner} has shape ({rows},). It must be a "
                f"number, or have shape ({rows},) or ({rows}, k)."
            )
        return factor

    def _evaluate(self, role: str, function: Boxed, t: Time, x: State, u: Input) -> Array:
        try:
            value = self._call(role, function, t, x, u)
            if u.size == 0 and self.inputs is None and getattr(value, "size", 1) == 0:
                raise ValueError("it returned an empty array")
        except (IndexError, TypeError, ValueError) as cause:
            if isinstance(cause, BucyError):
                raise
            if u.size == 0 and self.inputs is None and self._reads_inputs(function, t, x):
                raise UnnamedInputs(
                    f"{role} reads the inputs u, but the record has none. "
                    "Pass inputs=bucy.Inputs(t, u)."
                ) from cause
            if isinstance(cause, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                raise ModelError(
                    f"{role} needs the value of a traced array. Use jax.numpy in place of NumPy "
                    "and math, and jnp.where in place of `if`."
                ) from cause
            raise ModelError(
                f"{role}(t, x, u, p) failed on x of shape {x.shape} and u of shape {u.shape}: "
                f"{cause}"
            ) from cause
        return jnp.asarray(real_array(value, f"The value of {role}", ModelError), float_dtype())

    def _call(self, role: str, function: Boxed, *point: Array) -> PyTree:
        params = self.params
        try:
            return cast(ModelFunction, function).evaluate(point, params)
        except KeyError as cause:
            raise ModelError(
                f"{role} looks up {cause}, which is not a parameter. "
                f"The parameters are: {listing(params)}."
            ) from cause
        except AttributeError as cause:
            if not (isinstance(cause.obj, dict) and cause.obj.keys() == params.keys()):
                raise
            raise ModelError(f'In {role}, p is a dict: write p["{cause.name}"].') from cause

    def _reads_inputs(self, function: Boxed, t: Time, x: State) -> bool:
        """Whether the function fails only for want of inputs."""
        for count in range(1, _MOST_UNNAMED_INPUTS + 1):
            with contextlib.suppress(Exception):
                u = jax.ShapeDtypeStruct((count,), x.dtype)
                jax.eval_shape(lambda u: jnp.asarray(function.open()(t, x, u, self.params)), u)
                return True
        return False


class UnnamedInputs(ModelError):
    """A function reads inputs that the model does not name and the record does not hold."""


class UnknownStart(ModelError):
    """A steady state is wanted where there is no record to give the first time and inputs."""


def whole_state(t: Time, x: State, u: Input, p: Params) -> State:
    """The default sensor."""
    return x


def with_known_start(model: Model, start: Values | None) -> Model:
    """The model from a known start and with no state noise. None leaves both out, to be stored."""
    if start is None:
        return replace_fields(model, _prior=None, _diffusion=None)
    return replace_fields(model, _prior=Boxed(Gaussian(start, 0.0)), _diffusion=Boxed(to_device(0)))


def square(factor: Factor) -> Factor:
    """The covariance of a factor, in the same form: a diagonal stays a vector."""
    return factor * factor if factor.ndim == 1 else factor @ factor.T


def as_matrix(factor: Factor) -> Float[Array, "rows columns"]:
    return jnp.diag(factor) if factor.ndim == 1 else factor


def _checked_prior(prior: Prior) -> Prior:
    try:
        return checked_law(prior) if isinstance(prior, Gaussian) else prior
    except ModelError as cause:
        raise ModelError(f"The prior is not valid. {cause}") from None


def _constant_or_function(source: Source, role: str) -> Array | ModelCallable:
    return source if callable(source) else to_device(finite_array(source, role))


def _probe(role: str, function: Callable[..., Array], *shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a function's value, having checked its constant indices."""
    types = (jax.ShapeDtypeStruct(shape, float_dtype()) for shape in shapes)
    program = jax.make_jaxpr(lambda *point: function(*point))(*types)
    for shape in overruns(program):
        sizes = f"; x has shape {shapes[1]} and u has shape {shapes[2]}" if shapes else ""
        raise ModelError(
            f"{role} indexes past the end of an array of shape {shape}. Indices start at 0{sizes}."
        )
    return program.out_avals[0].shape  # type: ignore


def _check_count(role: str, names: Sequence[str] | None, count: int, owner: str) -> None:
    if names is not None and len(names) != count:
        raise ModelError(
            f"{role} has {len(names)} names ({listing(names)}), but {owner} has shape ({count},)."
        )
