import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import bucy
from bucy.models.switching.ctmc import stationary, transition

GENERATOR = np.array([[-1.0, 1.0], [3.0, -3.0]])


def decay(k=1.0, **changes):
    arguments = {"prior": bucy.Gaussian(0.0, 1.0), "params": {"k": bucy.positive(k)}} | changes
    return bucy.Model(lambda t, x, u, p: -p["k"] * x, noise=1.0, **arguments)


def random_generator(rng, count, decades=3):
    rates = 10 ** rng.uniform(-decades, 1, (count, count)) * (1 - np.eye(count))
    return rates - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_transition_is_the_matrix_exponential(count):
    rng, compiled = np.random.default_rng(count), jax.jit(transition)
    for length in (0.0, 1e-9, 1e-5, 1e-3, 0.3, 7.0, 500.0):
        generator = random_generator(rng, count)
        expected = scipy.linalg.expm(generator * length)
        np.testing.assert_allclose(compiled(generator, length), expected, rtol=1e-10)


@pytest.mark.parametrize("count", [2, 3])
def test_transition_has_the_right_derivative(count):
    rng = np.random.default_rng(0)
    generator, direction = random_generator(rng, count), random_generator(rng, count)
    slope = jax.jit(lambda g, h: jax.jvp(lambda g: transition(g, h), (g,), (direction,))[1])
    for scale, length in ((0.0, 1.0), (1.0, 1e-6), (1.0, 2.0)):
        _, expected = scipy.linalg.expm_frechet(scale * generator * length, direction * length)
        np.testing.assert_allclose(slope(scale * generator, length), expected, 1e-8, 1e-13)


def test_transition_past_its_reach_is_not_a_wrong_number():
    assert np.isnan(transition(random_generator(np.random.default_rng(0), 3), 1e15)).all()


def test_stationary_law():
    rng, compiled = np.random.default_rng(1), jax.jit(stationary)
    for _ in range(20):
        generator = random_generator(rng, 4, decades=8)
        law = np.asarray(compiled(generator))
        leaving = -np.diag(generator)
        np.testing.assert_allclose(law @ (generator + np.diag(leaving)), law * leaving, rtol=1e-12)
        assert law.sum() == pytest.approx(1)
    absorbing = np.array([[-1, 1, 0, 0], [0, 0, 0, 0], [0, 2, -3, 1], [1, 0, 0, -1.0]])
    np.testing.assert_array_equal(compiled(absorbing), [0, 1, 0, 0])


def test_rates_and_values_per_mode_are_named_parameters():
    model = bucy.SwitchingModel(
        {"slow": decay(1.0), "fast": decay(5.0)},
        rates={("slow", "fast"): 1.0, ("fast", "slow"): bucy.fixed(3.0)},
        per_mode=["k"],
    )
    assert list(model.params) == ["k_slow", "k_fast", "rate_slow_fast", "rate_fast_slow"]
    assert model.parameters["rate_slow_fast"].lower == 0
    assert model.parameters["rate_fast_slow"].is_fixed
    np.testing.assert_array_equal(model.generator_matrix(), GENERATOR)
    np.testing.assert_allclose(model.initial_probabilities(), [0.75, 0.25])
    changed = model.with_params({"k_fast": 7.0})
    assert (changed.mode("slow").params["k"], changed.mode("fast").params["k"]) == (1, 7)


def test_a_shared_parameter_reaches_every_mode():
    model = bucy.SwitchingModel([decay(), decay()], GENERATOR)
    total = lambda k: sum(model.with_params({"k": k}).mode(j).params["k"] for j in (0, 1))
    assert jax.grad(total)(2.0) == 2


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"generator": GENERATOR.T}, "transposed"),
        ({"generator": lambda p: p["k"] * jnp.asarray(GENERATOR.T)}, "transposed"),
        ({"generator": [[0.9, 0.1], [0.2, 0.8]]}, "transition probabilities"),
        ({"generator": -GENERATOR}, "from 'mode0' to 'mode1' must be finite and not negative"),
        ({"generator": np.zeros((3, 3))}, r"\(3, 3\).*\(2, 2\)"),
        ({"generator": np.zeros((2, 2))}, "more than one stationary law"),
        ({"generator": lambda p: p["q"]}, "'q'.*dict of: k"),
        ({"generator": None}, "neither"),
        ({"rates": {(0, 1): 1.0}}, "both"),
        ({"generator": None, "rates": {("mode0", "hot"): 1.0}}, "'hot'.*mode0, mode1"),
        ({"generator": None, "rates": {(0, 0): 1.0}}, "to itself"),
        ({"generator": None, "rates": {(0, 1): -1.0}}, "rate_mode0_mode1.*positive"),
        ({"generator": None, "rates": {(0, 1): [1.0, 2.0]}}, "one number"),
        ({"initial": [0.5, 0.6]}, "sum to 1"),
        ({"initial": [1.0]}, r"\(1,\).*\(2,\)"),
        ({"per_mode": ["kk"]}, "'kk'.*are: k"),
        ({"params": {"k": 2.0}}, "declared twice"),
        ({"modes": [decay(1.0), decay(2.0)]}, "per_mode"),
        ({"modes": [decay(states="a"), decay(states="b")]}, "same states"),
        ({"modes": [decay(t0=0.0), decay(t0=1.0)]}, "same t0"),
        ({"modes": [decay(), decay(prior=bucy.Gaussian([0, 0], 1))]}, "same numbers of states"),
        ({"modes": decay()}, "list of them"),
        ({"modes": []}, "at least one"),
    ],
)
def test_malformed_models_are_refused(arguments, complaint):
    with pytest.raises(bucy.ModelError, match=complaint):
        bucy.SwitchingModel(**({"modes": [decay(), decay()], "generator": GENERATOR} | arguments))


def test_new_values_cannot_spoil_the_generator():
    model = bucy.SwitchingModel([decay(), decay()], lambda p: p["q"], params={"q": GENERATOR})
    with pytest.raises(bucy.ModelError, match="transposed"):
        model.with_params({"q": GENERATOR.T})
    traced = jax.jit(lambda q: model.with_params({"q": q}).generator_matrix())
    assert np.isnan(traced(GENERATOR.T)).all()


def test_a_chain_reads_its_levels():
    chain = bucy.MarkovChain(("a", "b"), [[1.0, 2.0], [3.0, 4.0]], 1.0, GENERATOR, initial="b")
    assert chain.sizes(0) == (2, 2)
    mode = chain.mode("b")
    reading = mode.sensor_at(0.0, mode.initial_law().mean, jnp.zeros(0))
    np.testing.assert_array_equal(reading, [3, 4])
    np.testing.assert_array_equal(chain.initial_probabilities(), [0, 1])
    with pytest.raises(bucy.ModelError, match=r"\(3,\).*2 modes"):
        bucy.MarkovChain(("a", "b"), [1.0, 2.0, 3.0], 1.0, GENERATOR)


def test_the_telegraph_is_built_from_tracers():
    generator = jax.jit(lambda v: bucy.catalog.telegraph(rho=v, rate=v).generator_matrix())(2.0)
    np.testing.assert_array_equal(generator, [[-2, 2], [2, -2]])
