"""What a filter supplies, and what it gets in return."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeVar, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..common.arrays import listing, replace_fields
from ..common.checks import integer_option, setting
from ..common.diffrax_options import refuse_diffrax_options
from ..common.display import Displayed
from ..common.status import ENDLESS_ADVICE, Status
from ..common.types import Input, Matrix, Params, Scalar, Setting, State, Time, Vector
from ..data.records import Experiment, Record
from ..driver import run as driver
from ..driver.beliefs import Belief, mapped, natural_magnitude
from ..driver.estimate import Estimate
from ..driver.observation import Observation
from ..driver.protocol import Crossing
from ..driver.step import Step
from ..engine.loop.primitive import backend_of
from ..engine.loop.run import check_backend
from ..errors import ModelError, OptionError
from ..limits import MAX_STEPS
from ..models.base import AbstractModel
from ..models.gaussian import Gaussian, gaussian_like
from ..models.prior import STEADY_STATE_ADVICE
from ..moments.linear_form import LinearDynamics
from ..solvers.automatic import Automatic
from ..solvers.diffrax_step import check_solver, is_implicit

_Filter = TypeVar("_Filter", bound="AbstractFilter")
_Method = TypeVar("_Method", bound=Callable[..., object])


def _check_throw(throw: object) -> bool:
    if not isinstance(throw, bool | np.bool_):
        raise OptionError(f"throw must be True or False, not {throw!r}.")
    return bool(throw)


def _or_automatic(solver: diffrax.AbstractSolver | None) -> diffrax.AbstractSolver:
    return Automatic() if solver is None else solver


def _converted(converter: Callable, default: float | None = None, static: bool = False) -> Any:
    """A field. A checker that saw its converter would not match it to the driver's protocol."""
    return eqx.field(default=default, converter=converter, static=static)


class _Jittable:
    """A method that `jax.jit` can take. Equinox's bound methods hash their arrays, and fail."""

    def __init__(self, function: Callable[..., object]):
        self.function = function

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., object]:
        if instance is None:
            return self.function
        bound = jax.tree_util.Partial(self.function, instance)
        bound.__doc__ = self.function.__doc__
        return bound


def _jittable(method: _Method) -> _Method:
    return cast(_Method, _Jittable(method))


class AbstractFilter(Displayed, eqx.Module):
    """A filter: an initial belief, the belief's vector field, and an update.

    A belief is any pytree of arrays. A subclass writes those three methods, and gets batching,
    gradients, fitting and the compiled kernel from the driver.

    Args:
        model: The model.
        solver: Any diffrax solver for ordinary differential equations, or `bucy.Rosenbrock()`. By
            default bucy chooses between that and `Tsit5`. With a `dt`, the default is `Tsit5`.
        dt: The largest fixed step. With none, the steps are error-controlled.
        max_dt: The longest error-controlled step, for smooth pulses that a step could miss.
        backend: `"auto"` takes the compiled kernel where it can, and XLA otherwise. `"native"`
            raises where the kernel cannot serve. `"xla"` never takes it.
        rtol: The error allowed in a step, relative to the size of each entry of the belief. The
            default is 1e-7 in float64 and 1e-4 in float32.
        atol: An absolute error allowed on top of that, in every entry. The default, zero, is free
            of units.
        max_steps: The most steps between two consecutive times.
        throw: Whether a failed run raises `FilterError`, or only sets `status`.
        scheme: How `Increments` are used. `"split"` predicts and updates. A Gaussian filter then
            carries the sensor's integral, and any other takes `"midpoint"`, which reads a short
            increment at its middle. `"sde"` integrates the filter's own Itô equation along the
            observed path.
    """

    model: AbstractModel
    _: dataclasses.KW_ONLY
    solver: diffrax.AbstractSolver = _converted(_or_automatic, static=True)
    dt: Setting | None = _converted(setting("dt"))
    backend: Literal["auto", "native", "xla"] = eqx.field(static=True, default="auto")
    rtol: Setting | None = _converted(setting("rtol"))
    atol: Setting = _converted(setting("atol", may_be_zero=True), default=0.0)
    max_steps: int = eqx.field(static=True, default=100_000)
    throw: bool = eqx.field(static=True, default=True)
    scheme: Literal["split", "midpoint", "sde"] = eqx.field(static=True, default="split")
    max_dt: Setting | None = _converted(setting("max_dt"))
    constants_are_zero: bool | None = eqx.field(static=True, default=None, init=False, repr=False)
    """The driver's note of whether the model's constant diffusion and prior variance are zero."""

    takes_implicit_steps: ClassVar[bool] = True
    """Whether the belief is small enough for a solver that forms its Jacobian."""
    halves_steps: ClassVar[bool] = False
    """Whether error-controlled steps must come from halving the interval again and again."""
    takes_any_reading: ClassVar[bool] = False
    """Whether `update` honours the model's `distribution`, and an observation's `sd` and
    `censored`. A subclass that writes its own `update` must say so again."""
    acts_on_paths: ClassVar[bool] = False
    """Whether `propagate` itself takes each of its paths across switches in the state."""
    _takes_empty_steps: ClassVar[bool] = True
    """Whether a step of no length changes nothing, and has the derivative of a short one."""

    if not TYPE_CHECKING:

        def __new__(cls, *args: object, **settings: object) -> Self:
            # Here, since many filters write an `__init__` of their own.
            refuse_diffrax_options(cls.__name__, settings, cls.__init__)
            return super().__new__(cls)

    def __check_init__(self) -> None:
        name = type(self).__name__
        if not isinstance(self.model, AbstractModel):
            raise ModelError(f"{name} takes a model, such as a bucy.Model, not {self.model!r}.")
        check_backend(self.backend)
        _check_throw(self.throw)
        check_solver(self.solver, adaptive=self.dt is None)
        integer_option("max_steps", self.max_steps, limit=MAX_STEPS)
        if self.dt is not None and self.max_dt is not None:
            raise OptionError("max_dt limits error-controlled steps, and dt fixes them. Give one.")
        if self.scheme not in ("split", "midpoint", "sde"):
            raise OptionError(f'scheme must be "midpoint", "split" or "sde", not {self.scheme!r}.')
        if self.scheme == "sde" and type(self).observed_field is AbstractFilter.observed_field:
            raise OptionError(f'{name} has no Itô equation of its own. Use scheme="split".')

    def __hash__(self) -> int:
        # For `jax.jit(flt)`. A filter holds arrays, so it cannot be hashed by its value.
        return id(self)

    @abc.abstractmethod
    def initial(self, t: Time, u: Input) -> Belief:
        """The belief at the start, before any observation."""

    @abc.abstractmethod
    def vector_field(self, t: Time, belief: Belief, u: Input) -> Belief:
        """The belief's rate of change between observations."""

    @abc.abstractmethod
    def update(
        self, t: Time, belief: Belief, u: Input, observation: Observation
    ) -> tuple[Belief, Float[Array, ""]]:
        """The belief after an observation, and the log density of the channels that are seen."""

    def summarize(self, belief: Belief) -> dict[str, Array]:
        """The `"mean"` and `"cov"` of the state, and anything else that an estimate should hold."""
        if not (hasattr(belief, "mean") and hasattr(belief, "cov")):
            raise ModelError(
                f"The belief of {type(self).__name__} has no .mean and .cov, so the filter needs "
                "a summarize method."
            )
        return {"mean": belief.mean, "cov": belief.cov}

    def dosed(self, t: Time, belief: Belief, u: Input, amounts: State) -> Belief:
        """The belief after `amounts` are added to the state. The default serves its `Gaussian`."""
        is_of_state = type(belief) is Gaussian and belief.mean.shape == amounts.shape
        if not (is_of_state and self.summarize(belief)["mean"] is belief.mean):
            raise ModelError(
                f"{type(self).__name__} cannot take doses, since it has no method "
                "dosed(t, belief, u, amounts). ExtendedFilter, ParticleFilter, GridFilter and "
                "IMMFilter take them."
            )
        return gaussian_like(belief.mean + amounts, belief.cov)

    @property
    def uses_slope_at_mean(self) -> bool:
        """Whether the belief's rate jumps where the mean meets a corner of the drift."""
        return False

    def mean_of(self, belief: Belief) -> Vector | None:
        """The vector that meets switches and events, led by the state. With None, there is none."""
        return None

    def jumped(self, belief: Belief, value: Vector, slope: Matrix | None) -> Belief:
        """The belief with `value` for that vector, and any deviation multiplied by `slope`."""
        return mapped(belief, value, slope)

    def crossed(self, belief: Belief, crossing: Crossing) -> Belief:
        """The belief after a switch or an event."""
        return crossing.carry(self, belief)

    def propagate(self, belief: Belief, step: Step) -> tuple[Belief, Float[Array, ""]]:
        """The belief after one step, and the step's error as a multiple of the tolerance."""
        return step.solve(self.vector_field, belief)

    def observed_field(self, t: Time, belief: Belief, u: Input, observation: Observation) -> Belief:
        """The filter's Itô equation for `scheme="sde"`, with `observation.y` for `dy / dt`."""
        raise NotImplementedError

    def magnitude(self, belief: Belief) -> Belief:
        """The size of each entry of the belief, against which its error is measured."""
        return natural_magnitude(belief)

    def check(self, belief: Belief) -> Int[Array, ""]:
        """A `Status`. The driver itself checks for NaN, and for a `Gaussian`'s variances."""
        return jnp.int32(Status.OK)

    def fastest_decay(self, t: Time, belief: Belief, u: Input) -> Scalar | None:
        """The greatest rate at which a state decays, if it is known. It tells of stiffness."""
        return None

    def as_ode_filter(self, n_inputs: int) -> "AbstractFilter | None":
        """A filter of the mean alone that gives the same results, if `constants_are_zero`."""
        return None

    def linear_dynamics(self, n_inputs: int) -> LinearDynamics | None:
        """How to predict with no solver, should the equations be linear and constant in time."""
        return None

    def with_integral(self, n_inputs: int) -> "AbstractFilter | None":
        """A filter that also carries the sensor's integral, and reads an increment at its end."""
        return None

    def run_at_once(
        self, data: Record, belief: Belief = None, smooths: bool = False
    ) -> tuple[Estimate, Belief] | None:
        """The estimate and the final belief, if the filter has a way that needs no loop."""
        return None

    def validate(self, data: Record) -> None:  # noqa: B027
        """Raise if the record does not suit this filter."""

    def advice(self, status: Status) -> str:
        """What to try after a failure."""
        fixed = self.dt is not None
        smaller = "Try a smaller dt, or none, for error-controlled steps. " if fixed else ""
        tighter = "" if self.rtol is None else "Try a smaller rtol, or none, for the default. "
        stiff = ""
        if self.takes_implicit_steps and not is_implicit(self.solver):
            # A plain ODE has had that solver already, unless it had the exact transition.
            has_had_it = self.constants_are_zero and isinstance(self.solver, Automatic)
            unless = " and is not a plain ODE, or is linear" if has_had_it else ""
            stiff = f"If the model is stiff{unless}, pass solver=bucy.Rosenbrock(). "
        sane = "Check that the model is defined, and does not blow up, at these parameters. "
        limits = "max_steps or rtol" if self.max_dt is None else "max_steps, max_dt or rtol"
        rough = f"Raising {limits} may help. If a state chatters about zero, set atol."
        in_range = "Keep its parameters in range with bucy.positive or bucy.bounded."
        prior = ""
        if callable(getattr(self.model, "prior", None)):
            prior = f"At the start of the run, it means that the prior is not valid. {in_range}"
        impossible = "Check the data there, or give the sensor some noise."
        if not self.model.has_normal_readings:
            impossible += (
                " A log-normal reading, or a count above zero, needs a sensor whose value is "
                "positive there."
            )
        advice = {
            Status.NOT_FINITE: smaller + sane,
            Status.NOT_POSITIVE: (smaller or tighter) + prior,
            Status.MAX_STEPS: "Raise dt or max_steps." if fixed else stiff + rough,
            Status.STEP_TOO_SMALL: sane,
            Status.IMPOSSIBLE: impossible,
            Status.BAD_PRIOR: in_range,
            Status.ENDLESS: ENDLESS_ADVICE,
            Status.NO_STEADY_STATE: STEADY_STATE_ADVICE,
            Status.IMPRECISE: 'Call jax.config.update("jax_enable_x64", True) before the model and '
            "the data are made, or make the prior less vague. On short Increments, "
            'scheme="midpoint" loses fewer digits.',
            Status.BAD_RECORD: "Sort the record. Check t0, and when the inputs and doses begin.",
        }
        return advice.get(status, "").strip()

    def __call__(self, data: Record | Experiment, *, throw: bool | None = None) -> Estimate:
        """The state's law at each time of the record, given the observations up to that time."""
        throw = _check_throw(self.throw if throw is None else throw)
        return driver.drive(self, data, throw=throw)[0]

    @_jittable
    def log_likelihood(
        self, data: Record | Experiment, *, throw: bool | None = None
    ) -> Float[Array, ""]:
        """The log density of the record. A failed run that does not raise gives minus infinity."""
        throw = _check_throw(self.throw if throw is None else throw)
        return driver.score(self, data, throw=throw)[0]

    def backend_for(self, data: Record | Experiment, *, gradient: bool = False) -> str:
        """Which back end serves this record, or its likelihood's gradient: "native" or "xla"."""
        if gradient:
            score = lambda params: driver.score(self.with_params(params), data)[0]
            return backend_of(jax.make_jaxpr(jax.grad(score))(self.model.params).jaxpr)
        return eqx.filter_eval_shape(driver.drive, self, data, throw=False)[0].backend

    def with_params(self, params: Params) -> Self:
        """A copy with new values for some of the model's parameters. They may be tracers."""
        return replace_fields(self, model=self.model.with_params(params))

    def replace(self, **settings: object) -> Self:
        """A copy with some of the constructor's arguments replaced."""
        fields = {field.name: field for field in dataclasses.fields(self) if field.init}  # type: ignore
        refuse_diffrax_options(type(self).__name__, settings, type(self).__init__)
        for name, value in settings.items():
            if name not in fields:
                raise OptionError(f"{name!r} is no setting. The settings are: {listing(fields)}.")
            settings[name] = fields[name].metadata.get("converter", lambda same: same)(value)
        copy = replace_fields(self, **settings, constants_are_zero=None)
        for kind in reversed(type(self).__mro__):
            if "__check_init__" in vars(kind):
                vars(kind)["__check_init__"](copy)
        return copy


def with_settings_of(kind: type[_Filter], source: AbstractFilter, /, **fields: object) -> _Filter:
    """A filter with the model and the settings of `source`, which are not checked again."""
    shared = {f.name: getattr(source, f.name) for f in dataclasses.fields(AbstractFilter)}  # type: ignore
    return replace_fields(object.__new__(kind), **(shared | fields))
