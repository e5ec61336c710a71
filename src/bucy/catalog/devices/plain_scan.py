"""The reactor's log-likelihood by bucy, and by the `lax.scan` that one would write without it."""

import math
import time
from collections.abc import Callable, Iterator

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PyTree

from ...common.memory import Device
from ...common.types import Matrix, Params, Scalar, Vector
from ...data.records import Samples
from ...filters.gaussian.kalman import ExtendedFilter
from ...models.model import Model, as_matrix, square
from ...simulation.run import simulate
from ..basin.model import terpolymer
from .agreement import relative_difference

LogLikelihood = Callable[[Params, Array, Array], Scalar]
"""Of the parameters, the times and the readings."""

_GAP = 0.02
WORKLOADS: dict[str, tuple[str, int, Callable[[Callable], Callable]]] = {
    "W1": ("the likelihood of one record", 0, lambda f: f),
    "W2": ("that, and its gradient", 0, jax.value_and_grad),
    "W3": ("the likelihoods of 256 records", 256, lambda f: f),
    "W4": ("the gradient of 32 records", 32, lambda f: jax.grad(lambda *a: f(*a).sum())),
}
"""What each is, its count of records if it is a batch, and what it makes of their likelihood."""


def plain_scan(model: Model) -> LogLikelihood:
    """An extended filter with one Heun step per interval, for a model that reads its whole state.

    It checks nothing, and takes no missing values.
    """
    prior, u = model.initial_law(), jnp.zeros(0)
    roles = (model.diffusion_at, model.noise_at)
    state_noise, noise = (as_matrix(square(role(jnp.zeros(()), prior.mean, u))) for role in roles)

    def log_likelihood(params: Params, t: Array, y: Array) -> Scalar:
        drift = lambda x: model.drift(0.0, x, u, params)  # type: ignore

        def rates(mean: Vector, cov: Matrix) -> tuple[Vector, Matrix]:
            flow = jax.jacfwd(drift)(mean) @ cov
            return jnp.asarray(drift(mean)), flow + flow.T + state_noise

        def step(carry: PyTree, row: PyTree) -> tuple[PyTree, None]:
            (mean, cov, total), (h, y) = carry, row
            first = rates(mean, cov)
            second = rates(mean + h * first[0], cov + h * first[1])
            mean, cov = mean + h / 2 * (first[0] + second[0]), cov + h / 2 * (first[1] + second[1])
            root = jnp.linalg.cholesky(cov + noise)
            cross, error = (solve_triangular(root, b, lower=True) for b in (cov, y - mean))
            total -= (error @ error + y.size * math.log(2 * math.pi)) / 2
            total -= jnp.log(jnp.diagonal(root)).sum()
            return (mean + cross.T @ error, cov - cross.T @ cross, total), None

        start = (prior.mean, prior.cov, jnp.zeros((), y.dtype))
        return jax.lax.scan(step, start, (jnp.diff(t, prepend=t[0]), y))[0][2]

    return log_likelihood


def timings(device: Device, samples: int) -> Iterator[tuple[str, float, float, float]]:
    """For each workload: its name, bucy's seconds, the scan's, and how far their results differ."""
    with jax.default_device(device):
        model, t = terpolymer(0.05, 0.05, feeds=1.0), _GAP * np.arange(samples)
        y = np.asarray(simulate(model, t, key=jax.random.key(0), backend="xla").data.y)  # type: ignore
        flt = ExtendedFilter(model, solver=diffrax.Heun(), dt=_GAP, backend="xla", throw=False)
        ours = lambda params, t, y: flt.with_params(params).log_likelihood(Samples(t, y))
        for name, (_, count, transform) in WORKLOADS.items():
            rows = (
                y + 0.01 * np.random.default_rng(0).normal(size=(count, *y.shape)) if count else y
            )
            arguments = jax.device_put((model.params, t, rows), device)
            each = (jax.vmap(f, (None, None, 0)) if count else f for f in (ours, plain_scan(model)))
            results, seconds = zip(*(_timed(transform(f), arguments) for f in each), strict=True)
            yield name, seconds[0], seconds[1], relative_difference(*results)


def _timed(function: Callable[..., PyTree], arguments: tuple) -> tuple[PyTree, float]:
    """The result, and the least seconds of three calls after the one that compiles."""
    compiled, seconds = jax.jit(function), []
    result = jax.block_until_ready(compiled(*arguments))
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(compiled(*arguments))
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)
