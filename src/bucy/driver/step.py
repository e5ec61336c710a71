"""One step of the integration, as a filter's `propagate` sees it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ..common.types import Scalar, Vector
from ..data.timeline import Interval
from ..errors import ModelError
from ..solvers.diffrax_step import Field, Forcing, is_first_order, take_step
from .beliefs import Belief, larger, natural_magnitude, pack, unpack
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
    _rtol: Any
    _atol: Any
    _magnitude: Callable[[Belief], Belief]
    _like: PyTree
    """The whole belief, packed."""
    _floor: PyTree
    """The least magnitude of each entry of that, or None."""

    @property
    def stop(self) -> Scalar:
        """The next time of the record or of the inputs. No step goes past it."""
        return self._interval.end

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

    def _flat(self, vector_field: VectorField, like: Belief, restore: Callable[..., Any]) -> Field:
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
        floor: Any = ravel_pytree(self._floor)[0] if is_whole and self.adaptive else 0
        known_size = lambda: larger(size_of(belief), floor)
        solved = take_step(self._solver, field, forcing, value, self.length, known_size, self._rtol)
        moved = unpack(restore(solved.value))
        if not self.adaptive or solved.error is None:
            return moved, jnp.where(solved.converged, 0, jnp.inf).astype(value.dtype)
        before, after, error = known_size(), size_of(moved), jnp.abs(solved.error)
        # What grows from nothing as a high power of time has the same relative error in a step of
        # any length. So its first step is excused as it becomes a vanishing share of the interval.
        brief = (self.stop - self._interval.start) * self._rtol**0.5
        excuse = jnp.where(brief > self.length, brief / self.length, 1)
        size = jnp.where(before == 0, larger(after, error) * excuse, larger(before, after))
        info = jnp.finfo(value.dtype)
        allowed = self._rtol * size + (self._atol + info.tiny / info.eps)
        ratio = jnp.max(error / allowed, initial=0)
        return moved, jax.lax.stop_gradient(jnp.where(solved.converged, ratio, jnp.inf))


def conform(result: Belief, like: Belief, role: str) -> Belief:
    """A filter's result in the dtypes of its belief, having checked its structure and shapes."""
    if _layout(result) != _layout(like):
        raise ModelError(
            f"The filter's {role} must return the structure and shapes of the belief, "
            f"{jax.tree.map(jnp.shape, like)}, but it returned {jax.tree.map(jnp.shape, result)}."
        )
    return jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), result, like)


def _layout(tree: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [jnp.shape(leaf) for leaf in leaves]
