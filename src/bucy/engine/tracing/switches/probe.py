"""Tells, by trying points, which switches leave a function continuous, and which are the same.

`where(h > 0, sqrt(h), 0)` needs no handling, and `x > c` and `x <= c` are one surface. Neither is
in a trace. So Newton's method takes random points, with random parameters, to each surface, and
the function is compared on its two sides. A switch counts as a jump unless it is seen not to be.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ....common.types import Vector
from ..jaxprs import eagerly

_POINTS, _ITERATIONS, _CLOSER = 64, 12, 100


class Evaluation(NamedTuple):
    value: Vector
    z: Float[Array, " switches"]
    natural: Float[Array, " switches"]
    lower: Float[Array, " switches"]
    upper: Float[Array, " switches"]


Evaluate = Callable[[PyTree, Vector, Vector | None], Evaluation]
"""A function of the parameters, a point, and the held values or None for the natural ones."""


class Findings(NamedTuple):
    is_continuous: Bool[np.ndarray, " tried"]
    is_corner: Bool[np.ndarray, " tried"]
    """Whether the function's slope jumps there, by a finite amount."""
    orientation: Float[np.ndarray, "tried switches"]
    """1 or -1 where a switch has the same surface, with the same or the opposite sign. Else 0."""


def probe(
    evaluate: Evaluate,
    parameters: PyTree,
    point: jax.ShapeDtypeStruct,
    tried: np.ndarray,
    is_sign: np.ndarray,
) -> Findings:
    """What holds of the switches numbered `tried`. Only the parameters' types are used."""
    rng = np.random.default_rng(0)

    def draw(like: jax.ShapeDtypeStruct, decades: float) -> np.ndarray:
        shape = (_POINTS, *like.shape)
        if like.dtype.kind != "f":
            return np.zeros(shape, like.dtype)
        # Half of the points are positive, and half are of order one.
        rows = np.arange(_POINTS).reshape(-1, *[1] * len(like.shape))
        sizes = 10 ** (rng.uniform(-1, 1, shape) * np.where(rows % 4 < 2, 0.5, decades))
        return (sizes * np.where(rows % 2, rng.choice([-1, 1], shape), 1)).astype(like.dtype)

    def run() -> list[np.ndarray]:
        draws = jax.tree.map(lambda like: draw(like, 1), parameters), draw(point, 3)
        one = lambda k, theta, v: _at_surface(evaluate, theta, v, k, jnp.asarray(is_sign)[k])
        each = lambda draws: jax.lax.map(lambda k: jax.vmap(one, (None, 0, 0))(k, *draws), tried)
        with jax.debug_nans(False), jax.debug_infs(False):
            return list(map(np.asarray, jax.jit(each)(draws)))

    try:
        reached, jumps, matters, bends, is_steep, orientation = eagerly(run)
    except Exception:  # A function with a callback may take neither derivatives nor such points.
        never = np.zeros(len(tried), bool)
        return Findings(never, never, np.zeros((len(tried), len(is_sign))))
    agreement = (orientation * reached[..., None]).sum(axis=1)
    is_same = (np.abs(agreement) == reached.sum(axis=1)[:, None]) & is_sign & is_sign[tried, None]
    is_continuous = (reached & matters).any(axis=1) & ~(reached & jumps).any(axis=1)
    is_corner = (reached & bends).any(axis=1) & ~(reached & is_steep).any(axis=1)
    return Findings(
        np.asarray(is_continuous), np.asarray(is_corner), np.where(is_same, np.sign(agreement), 0)
    )


def _at_surface(
    evaluate: Evaluate, theta: PyTree, start: Vector, k: Array, is_sign: Array
) -> tuple[Array, ...]:
    """Whether the surface is reached, the function jumps there, and the switch has any effect.

    Then whether its slope jumps, and whether that is infinite. The last result has the
    orientation of each switch whose value changes there too.
    """
    at = lambda v: evaluate(theta, v, None)
    first = at(start)
    level = jnp.where(jnp.isfinite(first.lower[k]), first.lower[k], first.upper[k])

    def newton(_: int, v: Vector) -> Vector:
        gap, slope = jax.value_and_grad(lambda v: at(v).z[k] - level)(v)
        slope = jnp.where(jnp.isfinite(slope), slope, 0)
        return v - gap * (start * start * slope) / jnp.sum((start * slope) ** 2)

    found = jax.lax.fori_loop(0, _ITERATIONS, newton, start)
    eps = float(jnp.finfo(start.dtype).eps)
    offsets = np.array([eps**0.7, -(eps**0.7), eps**0.25, -(eps**0.25), 0.1], start.dtype)
    offsets = np.append(offsets, offsets[2:4] / _CLOSER)
    points = found + offsets[:, None] * (start - found)
    value, z, natural, *_ = jax.vmap(at)(points)
    near, far = jnp.abs(value[0] - value[1]), jnp.abs(value[2] - value[3])
    jumps = (near > far / 10 + 100 * eps * jnp.abs(value[0])).any()
    wide, narrow = (abs(value[i] + value[i + 1] - value[0] - value[1]) for i in (2, 5))
    shows = narrow > 1000 * eps * abs(value[0]) + 10 * near
    bends, is_steep = shows & (_CLOSER * narrow > wide / 2), shows & (_CLOSER * narrow > 2 * wide)
    other = natural[4].at[k].set(jnp.where(is_sign, -natural[4, k], natural[4, k] - 1))
    matters = (evaluate(theta, points[4], other).value != value[4]) & jnp.isfinite(near)
    reached = (natural[0, k] != natural[1, k]) & jnp.isfinite(z[:2, k]).all()
    orientation = (natural[0] - natural[1]) * (natural[0, k] - natural[1, k])
    return reached, jumps, matters.any(), bends.any(), is_steep.any(), jnp.sign(orientation)
