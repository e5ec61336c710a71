"""The kernel's rewrites against IEEE arithmetic, at zeros, infinities and the ends of the range."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from support.filters import slow
from support.kernel import loop_of, on_kernel
from support.random_models import on_both

import bucy
from bucy.engine.loop.trace import trace
from bucy.engine.native.kernel import Kernel

ARITHMETIC = {
    "{} + {}": jnp.add,
    "{} - {}": jnp.subtract,
    "{} * {}": jnp.multiply,
    "-{}": jnp.negative,
}
OTHERS = {
    "{} / {}": jnp.divide,
    "max({}, {})": jnp.maximum,
    "min({}, {})": jnp.minimum,
    "abs({})": jnp.abs,
    "sign({})": jnp.sign,
    "floor({})": jnp.floor,
    "round({})": jnp.round,
    "{}**2": lambda a: a**2,
    "{}**3.0": lambda a: a**3.0,
    "{}**-1": lambda a: a**-1,
    "copysign({}, {})": jnp.copysign,
    "where({} < 1, {}, {})": lambda a, b, c: jnp.where(a < 1, b, c),
    "clamp(-1, {}, 2)": lambda a: lax.clamp(-1.0, a, 2.0),
    "stack({})[1]": lambda a: jnp.stack([a, a])[1],
}
LAST = {
    "1 / {}": lambda a: 1 / a,
    "arctan2({}, -1)": lambda a: jnp.arctan2(a, -1.0),
    "arctan2({}, {})": jnp.arctan2,
    "rsqrt({})": lax.rsqrt,
    "1 / sqrt({})": lambda a: 1 / jnp.sqrt(a),
    "1 / {}**0.5": lambda a: 1 / a**0.5,
    "1 / tanh({})": lambda a: 1 / jnp.tanh(a),
    "1 / expm1({})": lambda a: 1 / jnp.expm1(a),
    "1 / log1p({})": lambda a: 1 / jnp.log1p(a),
    "signbit({})": lambda a: jnp.where(jnp.isnan(a), a, jnp.signbit(a)),
    "exp({})": jnp.exp,
    "log({})": jnp.log,
    "+{}": jnp.positive,
}
"""These may round, so nothing follows them that could magnify the difference."""
NUMBERS = (0.0, 0.0, -0.0, 1.0, -1.0, 2.0, -0.5, np.inf)


def random_expression(random, depth, table=LAST):
    """A leaf, or a text, a function and its operands."""
    if table is not LAST and (depth == 0 or random.random() < 0.1):
        return int(random.integers(3)) if random.random() < 0.7 else float(random.choice(NUMBERS))
    text = list(table)[random.integers(len(table))]
    tables = [ARITHMETIC if random.random() < 0.65 else OTHERS for _ in range(text.count("{}"))]
    return text, table[text], [random_expression(random, depth - 1, t) for t in tables]


def written(expression):
    if isinstance(expression, tuple):
        return f"({expression[0].format(*map(written, expression[2]))})"
    return "xyz"[expression] if isinstance(expression, int) else repr(expression)


def evaluated(expression, inputs, observe=lambda *_: None):
    if isinstance(expression, int):
        return inputs[expression]
    if isinstance(expression, float):
        return jnp.full_like(inputs[0], expression) if inputs[0].ndim else jnp.asarray(expression)
    text, function, operands = expression
    values = [evaluated(operand, inputs, observe) for operand in operands]
    result = function(*values)
    observe(text, values, result)
    return result


def one_operation_at_a_time(expression, rows):
    """IEEE's result, and the rows on which it is defined whether or not a product is fused."""
    defined, left_range = np.ones(len(rows), bool), {}

    def observe(text, operands, result):
        operands, result = list(map(np.asarray, operands)), np.asarray(result)
        if text == "copysign({}, {})":
            defined[np.isnan(operands[1])] = False
        if text in ("{} + {}", "{} - {}"):
            for operand in operands:
                defined[left_range.get(np.abs(operand).tobytes(), [])] = False
            # XLA drops a term that is a constant zero, where IEEE's -0 + 0 is +0.
            for term, rest in (operands[::-1], operands)[: 1 + ("+" in text)]:
                defined[(rest == 0) & np.signbit(rest) & ~term.any()] = False
        is_edge = lambda a: (a == 0) | ~np.isfinite(a)
        if "*" in text or "/" in text:
            left = is_edge(result) & ~np.any(list(map(is_edge, operands)), axis=0)
            left_range[np.abs(result).tobytes()] = np.flatnonzero(left)

    return np.asarray(evaluated(expression, list(jnp.asarray(rows.T)), observe)), defined


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_random_expressions_keep_ieee_results(dtype, seed):
    # Sums and products of powers of two are mostly exact, which leaves only the edges to differ.
    huge = 2.0 ** (0.625 * np.finfo(dtype).maxexp)
    edges = [0.0, -0.0, 1, -1, 2, -0.5, huge, -huge, 1 / huge, np.inf, -np.inf, np.nan]
    rows = np.array(list(itertools.product(edges, repeat=3)), dtype)
    random = np.random.default_rng(seed)
    expressions = [random_expression(random, 4) for _ in range(100)]
    with jax.enable_x64(dtype == np.float64):
        found = on_kernel(lambda row: [evaluated(e, list(row)) for e in expressions], rows)
        references = [one_operation_at_a_time(e, rows) for e in expressions]
    wrong = []
    for expression, values, (expected, defined) in zip(expressions, found, references, strict=True):
        close = np.isclose(values, expected, 200 * np.finfo(dtype).eps, 0, equal_nan=True)
        for k in np.flatnonzero(defined & ~close)[:1]:
            wrong.append(f"{written(expression)} at {rows[k]} is {values[k]}, not {expected[k]}")
    assert np.mean([defined for _, defined in references]) > 0.8
    assert not wrong, "\n".join(wrong)


def test_a_bearing_due_west_keeps_its_side_of_the_cut():
    sensor = lambda t, x, u, p: jnp.arctan2(0.0 - x[1], 0.0 - x[0])
    prior = bucy.Gaussian([10.0, 0.0], 1.0)
    model = bucy.Model(lambda t, x, u, p: jnp.zeros(2), 0.01, sensor, 0.05, prior)
    data = bucy.Samples([0.0, 1.0, 2.0], [3.10, 3.11, 3.09])
    found = on_both(lambda flt: flt.log_likelihood(data), bucy.ExtendedFilter(model))
    assert_allclose(found, 4.83, atol=0.005)


def test_a_model_s_products_keep_their_order(float32):
    def drift(t, x, u, p):
        return -jnp.stack([p["k"][i] * p["M"] * 2.5e19 * x[i] for i in range(7)]) / 62.5

    params = {"k": np.full(7, 1e-37), "M": 2.5e19}
    prior = bucy.Gaussian(np.ones(7), 0.01)
    model = bucy.Model(drift, 0.1, None, 0.1, prior, t0=0.0, params=params)
    flt = bucy.ExtendedFilter(model, dt=0.1, backend="native")
    variance = 0.01 * np.exp(-2) + 0.01 * (1 - np.exp(-2)) / 2 + 0.01
    exact = 7 * jax.scipy.stats.norm.logpdf(0.4, np.exp(-1), np.sqrt(variance))
    assert_allclose(flt.log_likelihood(bucy.Samples([1.0], np.full((1, 7), 0.4))), exact, 1e-4)


@pytest.mark.parametrize(
    ("function", "row"),
    [
        (lambda x: jnp.arctan2(-x[0] - x[1], -1.0), [1.0, -1.0]),
        (lambda x: jnp.arctan2(0.0 * x[0] - x[1], -1.0), [1.0, 0.0]),
        (lambda x: jnp.exp(-1 / (0 * x[0])), [-3.0, 0.0]),
        (lambda x: (jnp.array([0.0, 1.0]) * jnp.log(x)).sum(), [0.0, 2.0]),
        (lambda x: 0.0 / x[0], [0.0, 0.0]),
        (lambda x: x[0] ** -2.0, [1e200, 0.0]),
        (lambda x: jnp.sin(x[0]) + jnp.cos(x[1]), [1e22, -1e300]),
        (lambda x: 1 / jnp.sin(x[0]), [-0.0, 0.0]),
    ],
)
def test_single_rewrites(function, row):
    assert_allclose(on_kernel(function, np.array([row]))[0], function(jnp.array(row)), 1e-14)


def test_a_sparse_jacobian_costs_only_its_entries():
    def operations(size):
        # The divisors and the written zero are what makes the kernel strict.
        rates = lambda x: (0.0 - x * jnp.roll(x, 1)) / (1 + x) + 0.0 * x
        loop = loop_of(report=lambda x: jax.jacfwd(rates)(x) @ x)
        program, *_ = trace(loop, jnp.zeros(()), jnp.int32(0), jnp.zeros(size))
        return Kernel(program, demanded=True).unrolled.operations

    assert operations(40) < 4.1 * operations(10)


def test_a_product_less_itself_is_zero():
    rows = np.random.default_rng(0).normal(size=(8, 2))
    assert not np.any(on_kernel(lambda row: row[0] * row[1] - row[0] * row[1], rows))
