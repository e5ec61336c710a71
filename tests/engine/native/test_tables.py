"""Tables of any length run on the kernel, with their gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support.filters import slow
from support.kernel import loop_of, on_kernel

import bucy
from bucy.engine.loop.run import final_score

RANDOM = np.random.default_rng(0)
KNOTS, VALUES = np.sort(RANDOM.uniform(-2, 2, 300)), RANDOM.normal(size=300)
ROWS = RANDOM.normal(size=(9, 4, 2)) * 1.5


def readings(values, x):
    """Many ways of reading a table, in and out of its range."""
    index, grid = jnp.floor(120 * x).astype(jnp.int32), values.reshape(20, 15)
    axes = (KNOTS[::15], KNOTS[::20])
    return [
        jnp.interp(x, KNOTS, values),
        jnp.interp(x[0], KNOTS, jnp.exp(values), period=4.5),
        jnp.interp(x[1], jnp.cumsum(values**2) / 80 - 2, VALUES, left=7.0),
        jnp.searchsorted(KNOTS, x, side="right"),
        values[index % 300] * values[index % 300],
        values.at[index].get(mode="fill", fill_value=3.0),
        values[::-2].at[index].get(mode="clip"),
        (values > 0)[index],
        jnp.arange(300, dtype=jnp.int16)[index],
        jax.lax.dynamic_slice(values, [index[0]], [3]),
        values.reshape(100, 3)[index[1] % 100],
        grid[index[0] % 20, index[1] % 15],
        jax.scipy.interpolate.RegularGridInterpolator(axes, grid, fill_value=None)(x[None]),
        (values[:40] * x[0])[index[1] % 40],
        jax.lax.cond(x[0] > 0, lambda: values[index[0] % 300], lambda: x[1]),
    ]


@pytest.mark.slow
def test_every_way_of_reading_a_constant_table():
    function, rows = (lambda x: readings(jnp.asarray(VALUES), x)), ROWS.reshape(-1, 2)
    pairs = zip(on_kernel(function, rows), jax.jit(jax.vmap(function))(rows), strict=True)
    for k, (found, expected) in enumerate(pairs):
        assert_allclose(found, expected, rtol=1e-10, err_msg=f"entry {k}")


@pytest.mark.parametrize(("runs", "dtype"), [slow(1, "float64"), slow(9, "float32")])
def test_the_gradient_in_a_table_and_in_the_point(runs, dtype):
    def total(values, x):
        flat = jnp.concatenate([jnp.ravel(part).astype(float) for part in readings(values, x)])
        return flat @ np.cos(np.arange(flat.size))

    def on_the_kernel(values, rows):
        loop = loop_of(lambda x: total(values, x))
        return final_score(loop, jnp.zeros(()), jnp.int32(0), rows, backend="native")[0]

    plain = lambda values, rows: jax.vmap(total, (None, 0))(values, rows).sum()
    tables = VALUES + 0.1 * np.arange(runs)[:, None]
    with jax.enable_x64(dtype == "float64"):
        found, expected = (
            jax.jit(jax.vmap(jax.value_and_grad(function, (0, 1))))(tables, ROWS[:runs])
            for function in (on_the_kernel, plain)
        )
    tolerance = 1e-9 if dtype == "float64" else 2e-3
    jax.tree.map(lambda a, b: assert_allclose(a, b, tolerance, tolerance), found, expected)


@pytest.mark.parametrize(
    ("knots", "is_parameter"), [(365, True), slow(200_000, False), slow(200_000, True)]
)
def test_a_forcing_from_a_table(knots, is_parameter):
    days = np.linspace(0, 364, knots)
    weather = 10 + 8 * np.sin(days / 58)

    def drift(t, x, u, p):
        return p["k"] * (jnp.interp(t, days, p["weather"] if is_parameter else weather) - x)

    def exact(k, weather=weather):
        ends = np.linspace(0, 30, 30_001)
        pulled = k * np.exp(k * (ends - 30)) * np.interp(ends, days, weather)
        variance = np.exp(-60 * k) + 0.04 * (1 - np.exp(-60 * k)) / (2 * k) + 0.25
        mean = 5 * np.exp(-30 * k) + integrate.simpson(pulled, x=ends)
        return stats.norm.logpdf(12, mean, np.sqrt(variance))

    params = {"k": 0.1} | ({"weather": weather} if is_parameter else {})
    model = bucy.Model(drift, 0.2, None, 0.5, bucy.Gaussian(5.0, 1.0), t0=0.0, params=params)
    flt = bucy.ExtendedFilter(model, dt=0.25, backend="native")
    score = lambda k, p: flt.with_params(p | {"k": k}).log_likelihood(bucy.Samples([30.0], [12.0]))
    varied = {"weather": weather} if knots == 365 else {}
    run = jax.vmap(jax.value_and_grad(score, (0, 1)), (0, None))
    values, (slopes, in_table) = run(jnp.array([0.1, 0.2]), varied)
    assert_allclose(values, [exact(0.1), exact(0.2)], 1e-6)
    assert_allclose(slopes[0], (exact(0.10001) - exact(0.09999)) / 2e-5, 1e-5)
    if varied:
        changes = [exact(0.2, weather + v) - exact(0.2, weather - v) for v in np.eye(knots)[27:32]]
        assert_allclose(in_table["weather"][1, 27:32], np.array(changes) / 2, 1e-5, 1e-12)


def test_a_table_that_was_first_traced_in_float64():
    read = lambda row: jnp.interp(row[0], KNOTS, VALUES)
    earlier = jax.make_jaxpr(read)(np.zeros(1))
    with jax.enable_x64(False):
        found = on_kernel(lambda row: read(row), np.float32([[0.3], [0.4]]))
    assert earlier.out_avals[0].dtype == np.float64
    assert_allclose(found, np.interp([0.3, 0.4], KNOTS, VALUES), rtol=1e-3)
