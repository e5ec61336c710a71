"""One step of the integration, as a filter's `propagate` sees it."""

import dataclasses
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ..common.types import Scalar, Vector
from ..data.timeline import Interval
from ..errors import ModelError
from ..solvers.controllers import Proposal
from ..solvers.diffrax_step import Field, Forcing, is_first_order, take_step
from ..solvers.error_norm import Tolerance, error_ratio, larger
from .beliefs import Belief, natural_magnitude, pack, unpack
from .observation import Observation

VectorField = Callable[[Scalar, Belief, Float[Array, " q"]], Belief]


@dataclasses.dataclass(frozen=True)
class Step:
    """A step from the time `start`, of the given `length`."""

    start: Scalar
    length: Scalar
    adaptive: bool
    """Whether an error ratio above one will have the step taken again, shorter."""
    _interval: Interval
    _solver: diffrax.AbstractSolver
    _tolerance: Tolerance
    _magnitude: Callable[[Belief], Belief]
    _like: PyTree
    """The whole belief, packed."""
    _floor: PyTree
    """The least magnitude of each entry of that, or None."""
    _slack: PyTree
    """How many times the tolerance each entry of that is allowed, or None."""
    place: Proposal | None = None
    """Where the step lies in its interval, as shares of that."""

    @property
    def span(self) -> Scalar:
        """The length of the whole interval that leads to `stop`."""
        return self._interval.end - self._interval.start

    @property
    def stop(self) -> Scalar:
        """The next time of the record or of the inputs. No step goes past it."""
        return self._interval.end

    @property
    def input_rate(self) -> Float[Array, " q"] | None:
        """How fast the inputs change, or None if they are held."""
        return self._interval.slope

    def input(self, t: Scalar) -> Float[Array, " q"]:
        """The known input at a time within the step."""
        return self._interval.input(t)

    def solve(self, vector_field: VectorField, belief: Belief) -> tuple[Belief, Scalar]:
        """Integrate `vector_field(t, belief, u)` over the step, with the filter's solver.

        Returns the new belief, and its estimated error as a multiple of the tolerance.
        """
        value, restore = ravel_pytree(pack(belief))
        return self._integrate(self._flat(vector_field, belief, restore), None, belief, value)

    def solve_observed(
        self, observed_field: Callable[..., Belief], belief: Belief, observation: Observation
    ) -> tuple[Belief, Scalar]:
        """Integrate an Itô equation that is driven by the observed path.

        The path is straight within an increment, so a solver would converge to Stratonovich's
        solution. The correction uses the path's own quadratic variation, and so it vanishes as it
        should when the observations are smooth.
        """
        value, restore = ravel_pytree(pack(belief))

        def given(y: Array) -> Field:
            field = lambda t, b, u: observed_field(t, b, u, observation._replace(y=y))
            return self._flat(field, belief, restore)

        silence = jnp.zeros_like(observation.y)
        gain = lambda s, z: jax.jacfwd(lambda y: given(y)(s, z))(silence)
        # Euler's method makes no such error within a step, only from one step to the next.
        span = observation.exposure - (self.length if is_first_order(self._solver) else 0)

        def drift(s: Scalar, z: Vector) -> Vector:
            push = lambda z: gain(s, z) @ observation.y
            return given(silence)(s, z) - span / 2 * jax.jvp(push, (z,), (push(z),))[1]

        return self._integrate(drift, Forcing(gain, observation.y), belief, value)

    def _flat(
        self, vector_field: VectorField, like: Belief, restore: Callable[[Vector], PyTree]
    ) -> Field:
        def field(s: Scalar, z: Vector) -> Vector:
            t = self.start + s
            rate = vector_field(t, unpack(restore(z)), self.input(t))
            return ravel_pytree(pack(conform(rate, like, "vector field")))[0]

        return field

    def _integrate(
        self, field: Field, forcing: Forcing | None, belief: Belief, value: Vector
    ) -> tuple[Belief, Scalar]:
        packed = pack(belief)
        restore = ravel_pytree(packed)[1]
        is_whole = _layout(packed) == _layout(self._like)
        magnitude = self._magnitude if is_whole else natural_magnitude
        size_of = lambda b: ravel_pytree(pack(magnitude(jax.lax.stop_gradient(b))))[0]
        floor = ravel_pytree(self._floor)[0] if is_whole and self.adaptive else jnp.zeros(())
        known_size = lambda: larger(size_of(belief), floor)
        rtol = self._tolerance.relative
        solved = take_step(self._solver, field, forcing, value, self.length, known_size, rtol)
        moved = unpack(restore(solved.value))
        if not self.adaptive or solved.error is None:
            return moved, jnp.where(solved.converged, 0, jnp.inf).astype(value.dtype)
        error = solved.error
        if is_whole and self._slack is not None:
            error = error / ravel_pytree(self._slack)[0]
        sizes = (known_size(), size_of(moved))
        ratio = error_ratio(error, *sizes, self.length, self.span, self._tolerance)
        return moved, jax.lax.stop_gradient(jnp.where(solved.converged, ratio, jnp.inf))


def conform(result: Belief, like: Belief, role: str) -> Belief:
    """A filter's result in the dtypes of its belief, having checked its structure and shapes."""
    if _layout(result) != _layout(like):
        raise ModelError(
            f"The filter's {role} must return the structure and shapes of the belief, "
            f"{jax.tree.map(jnp.shape, like)}, but it returned {jax.tree.map(jnp.shape, result)}."
        )
    return jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), result, like)


def _layout(tree: PyTree) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [jnp.shape(leaf) for leaf in leaves]
