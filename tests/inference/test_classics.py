import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.files import data_path
from support.kinetics import classics

import bucy

pytestmark = pytest.mark.slow

CLASSICS = classics()
FACTORS = {"pinene": (1 / 3, 3), "gas oil": (1 / 3, 3)}
SUMS_OF_SQUARES = {"pinene": 19.8721, "gas oil": 5.2366e-3}


def measurements(name):
    data = bucy.read_table(data_path(CLASSICS[name].file), CLASSICS[name].model)
    return bucy.Samples(data.t, np.log(data.y)) if name == "lynx and hare" else data


@pytest.mark.parametrize("name", CLASSICS)
def test_default_settings_reach_the_known_answer(name):
    model, answer, _ = CLASSICS[name]
    flt, data, factors = (
        bucy.ExtendedFilter(model),
        measurements(name),
        FACTORS.get(name, (0.7, 1.3)),
    )
    size = len(model.params)
    corners = [
        *np.outer(factors, np.ones(size)),
        *np.random.default_rng(0).choice(factors, (6, size)),
    ]
    for corner in corners:
        start = {n: v * f for (n, v), f in zip(model.params.items(), corner, strict=True)}
        result = bucy.fit(flt.with_params(start), data)
        assert result.converged and not result.notes
        assert {n: result.params[n] for n in answer} == pytest.approx(answer, rel=5e-5)
        if name in SUMS_OF_SQUARES:
            total = result.observations * result.params["sd"] ** 2
            assert total == pytest.approx(SUMS_OF_SQUARES[name], rel=2e-5)


def test_the_lynx_and_hare_posterior_has_the_published_means():
    blackjax = pytest.importorskip("blackjax")
    model, data = CLASSICS["lynx and hare"].model, measurements("lynx and hare")
    model = model.replace(params=model.parameters | {"sd": bucy.positive([0.25, 0.25])})
    priors = dict.fromkeys("ac", bucy.Normal(1, 0.5)) | dict.fromkeys("bd", bucy.Normal(0.05, 0.05))
    priors |= dict.fromkeys(("hare", "lynx"), bucy.LogNormal(np.log(10), 1))
    density = bucy.log_density(
        bucy.ExtendedFilter(model), data, priors | {"sd": bucy.LogNormal(-1, 1)}
    )

    @jax.jit
    def sample(key):
        tuning = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=False)
        (state, settings), _ = tuning.run(key, density.start, num_steps=300)
        step = lambda state, key: (blackjax.nuts(density, **settings).step(key, state)[0],) * 2
        return jax.lax.scan(step, state, jax.random.split(key, 1500))[1].position

    draws = density.params(sample(jax.random.key(0)))
    means = [jnp.mean(draws[name]) for name in "abcd"]
    np.testing.assert_allclose(means, [0.5469, 0.02775, 0.8001, 0.02409], rtol=0.03)
