"""Reaction networks: the text, the drift and the Langevin noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bucy
from bucy.errors import ModelError

NONE = jnp.zeros(0)


def test_the_drift_is_mass_action_with_feeds_and_outflow():
    model = bucy.reaction_network(
        """
        2 A + B -> C, k1   # third order
        C <-> 2D; kf, kr
        """,
        {"k1": 2.0, "kf": 3.0, "kr": 5.0, "flow": 0.5},
        {"A": 1.0},
        feeds={"A": "pump", "B": 0.25},
        outflow="flow",
        measured=["D", "A"],
    )
    assert (model.states, model.outputs, model.inputs) == (tuple("ABCD"), ("D", "A"), ("pump",))
    a, b, c, d = x = jnp.array([0.3, 0.7, 1.1, 1.3])
    first, second = 2 * a * a * b, 3 * c - 5 * d * d
    wanted = np.array([7 - 2 * first, 0.25 - first, first - second, 2 * second]) - 0.5 * x
    np.testing.assert_allclose(model.drift_at(0.0, x, jnp.array([7.0])), wanted, rtol=1e-14)
    np.testing.assert_array_equal(model.sensor_at(0.0, x, jnp.array([7.0])), [d, a])
    np.testing.assert_array_equal(model.initial_law().mean, [1, 0, 0, 0])
    assert model.parameters["k1"].lower == 0


@pytest.mark.parametrize("seed", range(3))
def test_random_networks_match_their_stoichiometric_matrices(seed):
    rng = np.random.default_rng(seed)
    left, right = rng.integers(0, 3, (2, 5, 4))
    right[:, 0] = left[:, 0] + 1
    side = lambda row: " + ".join(f"{n} S{i}" for i, n in enumerate(row) if n) or "0"
    lines = [f"{side(left[j])} -> {side(right[j])}, k{j}" for j in range(5)]
    k, x = rng.uniform(0.5, 2, 5), rng.uniform(0.5, 2, 4)
    model = bucy.reaction_network(
        lines,
        {f"k{j}": k[j] for j in range(5)},
        {},
        species=[f"S{i}" for i in range(4)],
        size=50,
        diffusion=0.1,
    )
    change, rates = (right - left).T, k * np.prod(x**left, axis=1)
    np.testing.assert_allclose(model.drift_at(0.0, jnp.asarray(x), NONE), change @ rates)
    factor = model.diffusion_at(0.0, jnp.asarray(x), NONE)
    wanted = (change * rates / 50) @ change.T + 0.01 * np.eye(4)
    np.testing.assert_allclose(factor @ factor.T, wanted)


def test_langevin_noise_is_finite_at_and_below_zero():
    model = bucy.reaction_network(["A -> 0, k"], {"k": 1.0}, {"A": 1}, size=1)
    for x in (0.0, -0.1):
        value, slope = jax.value_and_grad(lambda x: model.diffusion_at(0.0, x[None], NONE).sum())(x)
        assert value == slope == 0


def test_the_start_and_the_noise_may_be_parameters():
    model = bucy.reaction_network(
        ["A -> B, k"], {"k": 1.0, "dose": 3.0, "sd": 0.2}, {"A": "dose"}, noise="sd", feeds=["B"]
    )
    np.testing.assert_array_equal(model.with_params({"dose": 4.0}).initial_law().mean, [4, 0])
    np.testing.assert_array_equal(model.noise_at(0.0, jnp.ones(2), jnp.ones(1)), [0.2, 0.2])
    assert model.inputs == ("feed_B",)


def test_an_equal_network_is_the_same_program():
    build = lambda a: bucy.reaction_network(["A -> B, k"], {"k": a}, {"A": a}, measured="B", size=9)
    assert jax.tree.structure(build(1.0)) == jax.tree.structure(build(2.0))


@pytest.mark.parametrize(
    ("line", "column", "complaint"),
    [
        ("A + -> B, k", 5, "expected a species"),
        ("A B -> C, k", 3, '"->"'),
        ("A = B, k", 3, '"->"'),
        ("-> B, k", 1, "0 for none"),
        ("A -> B", 7, "rate constant"),
        ("A -> B -> C, k", 8, "rate constant"),
        ("A -> B, 0.5", 9, "goes in params"),
        ("A -> B, k2", 9, "'k2' is not in params, which has: k"),
        ("A -> B, k, k", 10, "end of the line"),
        ("A <-> B, k", 11, "second rate constant"),
        ("1.5 A -> B, k", 1, "whole number"),
        ("A + 0 B -> C, k", 5, "whole number"),
        ("A -> A, k", 6, "nothing reacts"),
        ("99 A -> B, k", 1, "order"),
    ],
)
def test_a_malformed_line_is_pointed_at(line, column, complaint):
    with pytest.raises(ModelError) as caught:
        bucy.reaction_network(["X -> Y, k", line], {"k": 1.0}, {})
    message, shown, caret = str(caught.value).splitlines()
    assert f"line 2, column {column}:" in message and complaint in message
    assert shown.strip() == line and caret.index("^") == shown.index(line) + column - 1


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"reactions": "# nothing"}, "no reactions"),
        ({"reactions": {"k": "A -> B"}}, "list of lines"),
        ({"params": {"k": -1.0}}, "must be positive"),
        ({"params": {"k": [1.0, 2.0]}}, "one number"),
        ({"prior": {"Z": 1}}, "species are: A, B"),
        ({"prior": {"A": "dose"}}, "params has: k"),
        ({"prior": bucy.Gaussian([1.0], 0.0)}, "2 names"),
        ({"measured": ["Z"]}, "species are: A, B"),
        ({"measured": []}, "at least one"),
        ({"species": ["A"]}, "use B"),
        ({"feeds": {"A": -1}}, "zero or more"),
        ({"feeds": 3}, "must map species"),
        ({"noise": "sd"}, "params has: k"),
        ({"size": 0}, "above zero"),
    ],
)
def test_bad_options_are_refused(options, complaint):
    arguments = {"reactions": ["A -> B, k"], "params": {"k": 1.0}, "prior": {"A": 1}} | options
    with pytest.raises(ModelError, match=complaint):
        bucy.reaction_network(**arguments)


def test_birth_and_death_match_their_closed_forms():
    t = np.array([0.3, 1.0, 4.0])
    model = bucy.reaction_network(
        ["X -> 2 X, birth", "X -> 0, death", "0 -> Y, arrival", "Y -> 0, death"],
        {"birth": 0.9, "death": 0.6, "arrival": 12.0},
        {"X": 50},
        size=1,
        t0=0.0,
    )
    estimate = bucy.PolynomialFilter(model, backend="native")(
        bucy.Samples(t, np.full((3, 2), np.nan))
    )
    growth, poisson = np.exp(0.3 * t), 20 * (1 - np.exp(-0.6 * t))
    variance = 50 * 1.5 / 0.3 * growth * (growth - 1)
    np.testing.assert_allclose(estimate.mean.T, [50 * growth, poisson], rtol=1e-6)
    np.testing.assert_allclose(estimate.std.T**2, [variance, poisson], rtol=1e-6)


@pytest.mark.slow
def test_simulated_birth_and_death_match_too():
    model = bucy.reaction_network(
        ["0 -> X, birth", "X -> 0, death"], {"birth": 60.0, "death": 0.6}, {}, size=1, t0=0.0
    )
    draw = lambda key: bucy.simulate(model, [1.0], key=key).x[0, 0]
    x = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 4000))
    poisson = 100 * (1 - np.exp(-0.6))
    assert abs(x.mean() - poisson) < 4 * (poisson / 4000) ** 0.5
    assert abs(x.var() / poisson - 1) < 4 * (2 / 4000) ** 0.5
