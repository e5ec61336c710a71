"""Large steps, which the kernel runs as loops over arrays, against JAX itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular
from support.kernel import gradient_on_kernel, on_kernel

import bucy
from bucy.engine.native import kernel

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture
def built(monkeypatch):
    """The graphs of the kernels that a test makes."""
    kernel._self_test()
    graphs, build = [], kernel._unrolled
    monkeypatch.setattr(kernel, "_unrolled", lambda *a: graphs.append(build(*a)) or graphs[-1])
    return graphs


@pytest.fixture
def looped(monkeypatch):
    with_loops = lambda program, limit: kernel.Unrolled(program, limit, has_loops=True)
    monkeypatch.setattr(kernel, "_unrolled", with_loops)


def positive(x):
    return x @ x.T / len(x) + jnp.eye(len(x), dtype=x.dtype)


def banded(x):
    return jnp.diag(x[0]) + jnp.diag(x[1, 2:], 2) - jnp.eye(len(x), k=-1, dtype=x.dtype)


FAMILIES = {
    "products": lambda x: [
        x @ x.T,
        x[:5].T @ x[3:8, :7],
        x @ x[:, :2],
        x @ x[0],
        x[1] @ x,
        banded(x) @ x,
        x @ banded(x),
        banded(x) @ banded(x),
        jnp.triu(x) @ jnp.triu(x),
        jnp.ones_like(x) @ x,
        jnp.einsum("bij,bjk->bik", x[:, :6].reshape(-1, 2, 3), x[:, -6:].reshape(-1, 3, 2)),
    ],
    "factors": lambda x: [
        jnp.linalg.cholesky(positive(x)),
        solve_triangular(positive(x), x, lower=True),
        solve_triangular(positive(x), x[0], trans=1, unit_diagonal=True),
        jnp.linalg.solve(positive(x)[::-1], x[:, :3]),
        *jnp.linalg.slogdet(positive(x)[::-1]),
    ],
    "entries": lambda x: [
        jnp.tanh(x + x.T) * jnp.exp(x[0]) / (2 + jnp.sin(x[:, :1])),
        jnp.where(x > x[2], jnp.log(1 + x * x), jax.scipy.special.erf(x))[np.triu_indices(len(x))],
        *(f(x, axis) for f in (jnp.sum, jnp.max, jnp.prod, jnp.argmin) for axis in (0, 1, None)),
        (x > 0).sum(0),
        (x > -2).all(1),
        jnp.cumsum(x, 0),
        jnp.zeros(5, x.dtype).at[np.arange(x.size) % 5].add(x.ravel()),
        x[jnp.argmax(x[0])],
        lax.cond(x[0, 0] > 0, lambda: jnp.sqrt(x[0, 0]) * x, lambda: jax.nn.softplus(x)),
    ],
}


@pytest.mark.parametrize("family", ["products", slow("factors"), slow("entries")])
@pytest.mark.parametrize(("n", "precision"), [(17, "float64"), slow(22, "float32")])
def test_values_and_gradients_equal_jax(looped, family, n, precision):
    function, rtol = FAMILIES[family], 1e-10 if precision == "float64" else 2e-3
    rows = np.random.default_rng(n).normal(size=(3, n, n)).astype(precision)
    rows[:, 0, 0] = 1, -1, 0.5

    def total(x):
        flat = jnp.concatenate([jnp.ravel(value).astype(x.dtype) for value in function(x)])
        return flat @ np.cos(np.arange(flat.size)).astype(x.dtype)

    with jax.enable_x64(precision == "float64"):
        values, slopes = jax.jit(lambda r: lax.map(lambda x: (function(x), jax.grad(total)(x)), r))(
            rows
        )
        found = [*on_kernel(function, rows), gradient_on_kernel(total, rows)]
    for k, (ours, expected) in enumerate(zip(found, [*values, slopes], strict=True)):
        np.testing.assert_allclose(ours, expected, rtol, rtol / 10, err_msg=f"entry {k}")


def lorenz96(n):
    drift = lambda t, x, u, p: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["f"]
    return drift, n, {"f": 8.0}


def dense(n):
    weights = np.random.default_rng(0).normal(size=(n, n)) / n**0.5
    return lambda t, x, u, p: p["w"] @ jnp.tanh(x) - x, n, {"w": weights}


def network(width):
    random = np.random.default_rng(0)
    shapes = {"a": (width, 2), "b": (width, width), "c": (2, width)}
    params = {name: random.normal(size=shape) / shape[1] ** 0.5 for name, shape in shapes.items()}
    return lambda t, x, u, p: p["c"] @ jnp.tanh(p["b"] @ jnp.tanh(p["a"] @ x)) - x, 2, params


def model_of(drift, n, params):
    prior = bucy.Gaussian(np.sin(np.arange(n) ** 2), 1.0)
    return bucy.Model(drift, 0.5, noise=1.0, prior=prior, params=params)


@pytest.mark.parametrize(
    ("kind", "system"),
    [
        slow(bucy.ExtendedFilter, dense(20)),
        slow(bucy.ExtendedFilter, lorenz96(52)),
        slow(bucy.ExtendedFilter, network(64)),
        slow(bucy.CubatureFilter, dense(20)),
    ],
)
def test_a_large_model_stays_on_the_kernel(built, kind, system):
    model, random = model_of(*system), np.random.default_rng(1)
    y = random.normal(size=(6, system[1]))
    data = bucy.Samples(0.05 * np.arange(6), np.where(random.random(y.shape) < 0.2, np.nan, y))
    score = lambda p, backend: kind(model, backend=backend).with_params(p).log_likelihood(data)
    value, slope = jax.value_and_grad(score)(model.params, "native")
    assert all(unrolled.graph.has_loops for unrolled in built) and built
    direction = jax.tree.map(lambda p: random.normal(size=np.shape(p)), model.params)
    on_xla = jax.jit(
        lambda h: score(jax.tree.map(lambda p, v: p + h * v, model.params, direction), "xla")
    )
    along = sum(np.sum(slope[name] * direction[name]) for name in slope)
    np.testing.assert_allclose(value, on_xla(0.0), rtol=1e-8)
    np.testing.assert_allclose(along, (on_xla(1e-5) - on_xla(-1e-5)) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_a_batch_of_long_records(built):
    """The tape of each is too short, so stretches are run again from their checkpoints."""
    model, t = model_of(*dense(20)), 0.05 * np.arange(700)
    y = np.random.default_rng(2).normal(size=(3, len(t), 20))
    flt = lambda s: bucy.ExtendedFilter(model).with_params({"w": s * model.params["w"]})
    score = lambda s, y: flt(s).log_likelihood(bucy.Samples(t, y))
    both = jax.jit(jax.vmap(jax.value_and_grad(score), (None, 0)))
    differences = (both(1 + 1e-5, y)[0] - both(1 - 1e-5, y)[0]) / 2e-5
    np.testing.assert_allclose(both(1.0, y)[1], differences, rtol=1e-5)
    assert all(unrolled.graph.has_loops for unrolled in built)


def test_the_code_grows_more_slowly_than_the_work(built):
    for n in (32, 64):
        on_kernel(lambda x: jnp.linalg.cholesky(positive(x)) @ x, np.eye(n)[None])
    small, large = built
    assert large.operations > 6 * small.operations
    assert large.nodes < 3 * small.nodes


def test_a_small_step_is_unrolled(built):
    on_kernel(lambda x: x @ x, np.eye(10)[None])
    assert not built[0].graph.has_loops


def test_a_structural_zero_of_a_sparse_matrix_hides_infinity(looped):
    rows = np.ones((1, 20, 20))
    rows[0, 7] = np.inf
    found = on_kernel(lambda x: (np.eye(20) + 2 * np.eye(20, k=1)) @ x, rows)[0]
    assert np.isinf(found[6:8]).all() and (found[:6] == 3).all() and (found[8:19] == 3).all()
