"""A stochastic differential equation with a noisy sensor."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Boxed, float_dtype, is_traced, listing, real_array, to_device
from ..errors import BucyError, ModelError
from .base import AbstractModel
from .gaussian import Gaussian

Time = Float[Array, ""]
State = Float[Array, " n"]
Input = Float[Array, " q"]
Factor = Float[Array, " rows"] | Float[Array, "rows columns"]
"""A square root of a covariance: the diagonal of one, or a matrix."""


class Model(AbstractModel):
    """The Itô equation `dx = drift dt + diffusion dW`, seen through `sensor` with `noise`.

    Args:
        drift: A function of `(t, x, u, p)`: the time, the state vector, the input vector, and a
            dict of the parameters on their natural scale.
        diffusion: A square-root factor, not a variance: a number, a vector (a diagonal), a matrix
            with a row per state, or a function of `(t, x, u, p)` that returns one.
        sensor: A function of `(t, x, u, p)`. The default is the state itself.
        noise: The sensor's square-root factor, in any form that `diffusion` takes.
        prior: A `Gaussian`, or a function of `p` that returns one.
        t0: When the prior holds. The default is the record's first time.
        params: Name to value: a number, an array or any pytree, or one wrapped in `positive`,
            `bounded` or `fixed`.
        states: Names of the states.
        outputs: Names of the sensor's channels. With no `sensor`, they default to `states`.
        inputs: Names of the inputs.
    """

    _drift: Boxed
    _diffusion: Boxed
    _sensor: Boxed
    _noise: Boxed
    _prior: Boxed

    def __init__(
        self,
        drift: Callable[..., Any],
        diffusion: Any = 0.0,
        sensor: Callable[..., Any] | None = None,
        noise: Any = 0.0,
        prior: Gaussian | Callable[..., Gaussian] | None = None,
        *,
        t0: Any = None,
        params: Mapping[str, Any] | None = None,
        states: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
    ):
        if sensor is None:
            sensor, outputs = whole_state, states if outputs is None else outputs
        for role, function in (("drift", drift), ("sensor", sensor)):
            if not callable(function):
                raise ModelError(f"{role} must be a function of (t, x, u, p), not {function!r}.")
        if not (isinstance(prior, Gaussian) or callable(prior)):
            raise ModelError(
                "prior must be bucy.Gaussian(mean, cov), or a function of p that returns one, "
                f"but it is {prior!r}."
            )
        self._describe(t0, params, states, outputs, inputs)
        self._drift, self._sensor, self._prior = Boxed(drift), Boxed(sensor), Boxed(prior)
        self._diffusion = Boxed(_constant_or_function(diffusion, "diffusion"))
        self._noise = Boxed(_constant_or_function(noise, "noise"))

    def __check_init__(self) -> None:
        # A model may use inputs without naming them. Only the data then tell how many there are.
        with contextlib.suppress(UnnamedInputs):
            self.sizes(len(self.inputs or ()))

    @property
    def drift(self) -> Callable[..., Any]:
        return self._drift.open()

    @property
    def diffusion(self) -> Any:
        return self._diffusion.open()

    @property
    def sensor(self) -> Callable[..., Any]:
        return self._sensor.open()

    @property
    def noise(self) -> Any:
        return self._noise.open()

    @property
    def prior(self) -> Any:
        return self._prior.open()

    def replace(self, **arguments: Any) -> "Model":
        """A copy with some of the constructor's arguments replaced."""
        names = ("drift", "diffusion", "sensor", "noise", "prior", "t0", "states", "inputs")
        current = {name: getattr(self, name) for name in names}
        current["params"] = self.parameters
        current["outputs"] = None if "sensor" in arguments else self.outputs
        if self.sensor is whole_state:
            current["sensor"] = None
        return Model(**(current | arguments))

    def initial_law(self) -> Gaussian:
        """The prior, at the current parameters."""
        prior = self.prior
        if not isinstance(prior, Gaussian):
            prior = self._call("prior", prior)
        if not isinstance(prior, Gaussian):
            raise ModelError(f"prior(p) must return a bucy.Gaussian, but returned {prior!r}.")
        return prior

    def drift_at(self, t: Time, x: State, u: Input) -> State:
        """The drift at the current parameters."""
        rate = self._evaluate("drift", self.drift, t, x, u)
        if rate.shape != x.shape and (rate.shape, x.shape) != ((), (1,)):
            raise ModelError(
                f"drift returned shape {rate.shape}, but the state has shape {x.shape}."
            )
        return rate.reshape(x.shape)

    def sensor_at(self, t: Time, x: State, u: Input) -> Float[Array, " m"]:
        """The noise-free reading at the current parameters."""
        reading = self._evaluate("sensor", self.sensor, t, x, u)
        if reading.ndim > 1:
            raise ModelError(f"sensor must return a vector, but returned shape {reading.shape}.")
        return reading.reshape(-1)

    def diffusion_at(self, t: Time, x: State, u: Input) -> Factor:
        """The diffusion factor: a vector if it is diagonal, or else a matrix."""
        return self._factor("diffusion", self.diffusion, t, x, u, x.size, "the state")

    def noise_at(self, t: Time, x: State, u: Input) -> Factor:
        """The sensor's noise factor: a vector if it is diagonal, or else a matrix."""
        channels = jax.eval_shape(self.sensor_at, t, x, u).size
        return self._factor("noise", self.noise, t, x, u, channels, "the sensor")

    def sizes(self, n_inputs: int) -> tuple[int, int]:
        def probe() -> tuple[Array, Array]:
            x = self.initial_law().mean
            _check_count("states", self.states, x.size, "the prior's mean")
            t, u = jnp.zeros((), x.dtype), jnp.zeros(n_inputs, x.dtype)
            self._check_indices(x.size, n_inputs)
            for method in (self.drift_at, self.diffusion_at, self.noise_at):
                method(t, x, u)
            return x, self.sensor_at(t, x, u)

        x, y = jax.eval_shape(probe)
        _check_count("outputs", self.outputs, y.size, "the sensor")
        return x.size, y.size

    def _factor(
        self, role: str, source: Any, t: Time, x: State, u: Input, rows: int, owner: str
    ) -> Factor:
        factor = self._evaluate(role, source, t, x, u) if callable(source) else source
        if factor.ndim == 0:
            return jnp.broadcast_to(factor, (rows,))
        if factor.ndim > 2 or factor.shape[0] != rows:
            raise ModelError(
                f"{role} has shape {factor.shape}, but {owner} has shape ({rows},). It must be a "
                f"number, or have shape ({rows},) or ({rows}, k)."
            )
        return factor

    def _evaluate(self, role: str, function: Any, t: Time, x: State, u: Input) -> Array:
        try:
            value = self._call(role, function, t, x, u)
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

    def _call(self, role: str, function: Any, *arguments: Any) -> Any:
        params = self.params
        try:
            return function(*arguments, params)
        except KeyError as cause:
            raise ModelError(
                f"{role} looks up {cause}, which is not a parameter. "
                f"The parameters are: {listing(params)}."
            ) from cause

    def _reads_inputs(self, function: Any, t: Time, x: State) -> bool:
        """Whether the function fails only for want of inputs."""
        for count in range(1, 33):
            with contextlib.suppress(Exception):
                u = jax.ShapeDtypeStruct((count,), x.dtype)
                jax.eval_shape(lambda u: jnp.asarray(function(t, x, u, self.params)), u)
                return True
        return False

    def _check_indices(self, n_states: int, n_inputs: int) -> None:
        """JAX clamps an index that is out of range, and NumPy raises: so try NumPy arrays."""
        if self.inputs is None and n_inputs == 0:
            n_inputs = 1024
        x, u = np.ones(n_states, float_dtype()), np.ones(n_inputs, float_dtype())
        for role in ("drift", "diffusion", "sensor", "noise"):
            function = getattr(self, role)
            try:
                if callable(function):
                    with np.errstate(all="ignore"):
                        function(jnp.zeros(()), x, u, self.params)
            except IndexError as cause:
                if "out of bounds" in str(cause):
                    inputs = f" and u has shape {u.shape}" if n_inputs != 1024 else ""
                    raise ModelError(
                        f"{role} reads past the end of an array ({cause}). "
                        f"x has shape {x.shape}{inputs}."
                    ) from cause
            except Exception:  # Not every JAX idiom runs on NumPy. The trace reports real faults.
                continue


class UnnamedInputs(ModelError):
    """A function reads inputs that the model does not name and the record does not hold."""


def whole_state(t: Time, x: State, u: Input, p: Mapping[str, Any]) -> State:
    """The default sensor."""
    return x


def square(factor: Factor) -> Factor:
    """The covariance of a factor, in the same form: a diagonal stays a vector."""
    return factor * factor if factor.ndim == 1 else factor @ factor.T


def as_matrix(factor: Factor) -> Float[Array, "rows columns"]:
    return jnp.diag(factor) if factor.ndim == 1 else factor


def _constant_or_function(source: Any, role: str) -> Any:
    if callable(source):
        return source
    factor = real_array(source, role, ModelError)
    if not is_traced(factor) and not np.isfinite(factor).all():
        raise ModelError(f"{role} must be finite, but it is {factor}.")
    return to_device(factor)


def _check_count(role: str, names: Sequence[str] | None, count: int, owner: str) -> None:
    if names is not None and len(names) != count:
        raise ModelError(
            f"{role} has {len(names)} names ({listing(names)}), but {owner} has shape ({count},)."
        )
