"""Rate laws other than mass action, against closed forms and SciPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special
from support.paths import assert_moments, many

import bucy

KEY = jax.random.key(0)
NONE = jnp.zeros(0)


def michaelis_menten(t, x, u, p):
    return p["V"] * x["S"] / (p["K"] + x["S"])


def arrhenius(t, x, u, p):
    return p["A"] * jnp.exp(-p["E"] / (8.314 * u["T"])) * x["X"]


def enzyme(**options):
    params = {"V": bucy.positive(2.0), "K": bucy.positive(0.5)}
    laws = {"mm": michaelis_menten}
    return bucy.reaction_network("S -> P, mm", params, {"S": 3.0}, rates=laws, t0=0.0, **options)


def test_michaelis_menten_follows_lambert_s_function():
    t = np.array([0.5, 1.0, 2.0, 3.0])
    substrate = 0.5 * special.lambertw(6 * np.exp(6 - 4 * t)).real
    run = bucy.simulate(enzyme(), t, key=KEY)
    np.testing.assert_allclose(run.x.T, [substrate, 3 - substrate], rtol=1e-6)
    assert run.backend == "native"


def test_arrhenius_reads_a_temperature_beside_a_feed_and_mass_action():
    model = bucy.reaction_network(
        ["X -> Y, heat", "2 Y -> Z, k"],
        {"A": 1e10, "E": 8e4, "k": 0.03},
        {"X": 1.0},
        rates={"heat": arrhenius},
        inputs=["T"],
        feeds=["X"],
        t0=0.0,
    )
    assert model.inputs == ("T", "feed_X")
    rows = [[350.0, 0.0], [380.0, 0.02]]
    run = bucy.simulate(model, [60.0, 120.0], key=KEY, inputs=bucy.Inputs([0.0, 60.0], rows))
    state = [1.0, 0.0, 0.0]
    for (temperature, feed), found in zip(rows, run.x, strict=True):
        k = 1e10 * np.exp(-8e4 / (8.314 * temperature))
        field = lambda t, x, k=k, feed=feed: [
            feed - k * x[0],
            k * x[0] - 0.06 * x[1] ** 2,
            0.03 * x[1] ** 2,
        ]
        state = integrate.solve_ivp(field, (0, 60), state, rtol=1e-11, atol=1e-14).y[:, -1]
        np.testing.assert_allclose(found, state, rtol=1e-6)


def test_a_half_order_runs_until_the_reactant_is_gone():
    half = lambda t, x, u, p: p["k"] * jnp.sqrt(jnp.maximum(x["O2"], 0))
    model = bucy.reaction_network(
        "0.5 O2 -> O, half", {"k": 2.0}, {"O2": 1.0}, rates={"half": half}, t0=0.0
    )
    t = np.array([0.5, 1.5, 3.0])
    left = np.maximum(1 - t / 2, 0) ** 2
    np.testing.assert_allclose(
        bucy.simulate(model, t, key=KEY).x.T, [left, 2 - 2 * left], atol=1e-7
    )


def test_langevin_noise_follows_the_law():
    model, x = enzyme(size=50), jnp.array([1.5, 0.2])
    factor = model.diffusion_at(0.0, x, NONE)
    np.testing.assert_allclose(factor @ factor.T, 1.5 / 50 * np.array([[1, -1], [-1, 1]]))

    def moments(t, z):
        rate, slope = 2 * z[0] / (0.5 + z[0]), 1 / (0.5 + z[0]) ** 2
        return [-rate, -2 * slope * z[1] + rate / 50]

    wanted = integrate.solve_ivp(moments, (0, 1), [3.0, 0.0], rtol=1e-11, atol=1e-14).y[:, -1]
    estimate = bucy.ExtendedFilter(model)(bucy.Samples([1.0], [[np.nan, np.nan]]))
    np.testing.assert_allclose([estimate.mean[0, 0], estimate.cov[0, 0, 0]], wanted, rtol=1e-5)


@pytest.mark.slow
def test_a_half_order_from_zero_with_arrhenius_and_langevin_noise():
    def law(t, x, u, p):
        return arrhenius(t, x, u, p) * jnp.sqrt(jnp.maximum(x["I"], 0))

    model = bucy.reaction_network(
        ["0 -> I, feed", "X -> 0, law"],
        {"feed": 0.5, "A": 3e11, "E": 8e4},
        {"X": 1.0},
        rates={"law": law},
        inputs=["T"],
        size=1e4,
        t0=0.0,
    )
    inputs, t = bucy.Inputs([0.0], [350.0]), 2.0
    c = 3e11 * np.exp(-8e4 / (8.314 * 350)) * 0.5**0.5
    left = np.exp(-c * t**1.5 / 1.5)
    # The binomial variance, and that which the Brownian noise of I passes on.
    variance = (left * (1 - left) + left**2 * c**2 * t**2 / (6 * 0.5)) / 1e4
    estimate = bucy.ExtendedFilter(model)(bucy.Samples([t], [[np.nan, np.nan]], inputs))
    found = [estimate.mean[0, 1], estimate.cov[0, 1, 1]]
    np.testing.assert_allclose(found, [left, variance], rtol=1e-4)
    assert_moments(many(model, [t], 1000, inputs=inputs).x[:, 0, 1:], left, variance)


def test_laws_serve_both_ways_and_as_feeds_and_outflows():
    laws = {
        "on": lambda t, x, u, p: x["A"] ** 1.5,
        "pump": lambda t, x, u, p: 2 * t,
        "drain": lambda t, x, u, p: 0.25,
    }
    model = bucy.reaction_network(
        "A <-> 2 B, on, off", {"off": 3.0}, {}, rates=laws, feeds={"A": "pump"}, outflow="drain"
    )
    rate = model.drift_at(0.5, jnp.array([4.0, 2.0]), NONE)
    np.testing.assert_allclose(rate, [-8 + 12 + 1 - 1, 16 - 24 - 0.5])


def test_the_arrays_of_a_law_have_gradients():
    class FirstOrder(eqx.Module):
        k: jax.Array

        def __call__(self, t, x, u, p):
            return self.k * x["A"]

    laws = {"law": FirstOrder(jnp.array(2.0))}
    model = bucy.reaction_network("A -> 0, law", {}, {"A": 1.0}, rates=laws)
    gradient = jax.grad(lambda model: model.drift_at(0.0, jnp.array([3.0]), NONE)[0])(model)
    assert gradient.drift.laws["law"].k == -3


def test_an_equal_network_is_the_same_program_and_without_noise_an_ode():
    assert jax.tree.structure(enzyme(size=5)) == jax.tree.structure(enzyme(size=5))
    assert enzyme().was_built_as_ode and not callable(enzyme().diffusion)


def test_the_trace_does_not_grow_with_the_network():
    def operations(n):
        lines = [f"S{i} + S{i + 1} -> S{i + 2}, k{i}" for i in range(n - 2)]
        model = bucy.reaction_network(lines, {f"k{i}": 1.0 for i in range(n - 2)}, {"S0": 1.0})
        program = jax.make_jaxpr(lambda x: model.drift_at(0.0, x, NONE))(jnp.ones(n))
        return sum(equation.primitive.name in ("mul", "add") for equation in program.eqns)

    assert operations(150) == operations(3)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"rates": [michaelis_menten]}, "must map names to functions"),
        ({"rates": {"law": 2.0}}, "goes in params"),
        ({"rates": {"k": michaelis_menten}}, "'k' is in both params and rates"),
        ({"inputs": ["k"]}, "'k' is in both params and inputs"),
        ({"rates": {"low": michaelis_menten}}, "'law' is not in params.*nor in rates.*low"),
        ({"reactions": "A -> B, k"}, "No reaction uses the rate law 'law'"),
        ({"reactions": "0.5 A -> B, k"}, "name a rate law"),
        ({"rates": {"law": lambda t, x, u, p: x["Z"]}}, r"reads x\['Z'\].*species are: A, B"),
        ({"rates": {"law": lambda t, x, u, p: x[0]}}, r"reads x\[0\].*species are: A, B"),
        ({"rates": {"law": lambda t, x, u, p: u["T"]}}, r"reads u\['T'\].*inputs="),
        ({"rates": {"law": lambda t, x, u, p: p["E"]}}, "'law' looks up 'E'.*are: k"),
        ({"rates": {"law": lambda t, x, u, p: x.A}}, r"'law' failed.*x\['A'\]"),
        ({"rates": {"law": lambda x, p: 1.0}}, r"'law' failed.*\(t, x, u, p\)"),
        ({"rates": {"law": lambda t, x, u, p: np.exp(x["A"])}}, "'law'.*jax.numpy"),
        ({"rates": {"law": lambda t, x, u, p: jnp.ones(2)}}, "'law' must return one number"),
        ({"rates": {"law": lambda t, x, u, p: None}}, "'law' must be a number"),
    ],
)
def test_a_bad_law_is_named(options, complaint):
    arguments = {"reactions": "A -> B, law", "params": {"k": 1.0}, "prior": {"A": 1}}
    arguments["rates"] = {"law": lambda t, x, u, p: x["A"]}
    with pytest.raises(bucy.ModelError, match=complaint):
        bucy.reaction_network(**(arguments | options))
