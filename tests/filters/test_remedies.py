"""Each remedy that a grid, particle, scalar or switching filter names cures its failure."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bucy

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)
DATA = bucy.Samples([0.0, 1.0], [0.3, 0.4])
EULER = {"solver": diffrax.Euler(), "dt": 0.01}
MODEL = bucy.Model(
    lambda t, x, u, p: p["feed"] - x,
    0.5,
    noise=lambda t, x, u, p: p["sd"],
    prior=bucy.Gaussian(0.0, 0.1),
    params={"feed": 0.0, "sd": 0.5},
)


def assert_cured(flt, advice, *remedies, data=DATA):
    with pytest.raises(bucy.FilterError, match=advice):
        flt.log_likelihood(data)
    for remedy in remedies:
        cured = flt.replace(**remedy) if isinstance(remedy, dict) else remedy
        assert np.isfinite(cured.log_likelihood(data))


def test_a_grid():
    grid = bucy.GridFilter(MODEL, (-2.5, 2.5), 41)
    assert_cured(grid.with_params({"feed": 4.0}), "Widen bounds", {"bounds": (-2, 4.5)})
    sharp = grid.with_params({"sd": 0.065})
    assert_cured(sharp, "Add points, or narrow", {"points": 81}, {"bounds": (-1.4, 1.5)})
    assert_cured(grid.replace(dt=0.5), "Leave it out", {"dt": None})
    slow = grid.replace(points=81, max_steps=50)
    assert_cured(slow, "fewer points, or raise max_steps", {"points": 41}, {"max_steps": 100_000})


def test_a_grid_with_nodes_where_the_model_is_not_defined():
    model = MODEL.replace(drift=lambda t, x, u, p: -jnp.log(x + 3) + 1)
    grid = bucy.GridFilter(model, (-4, 4), 41)
    assert_cured(grid, "Check the bounds", {"bounds": (-2.9, 2.9)})


def test_particles():
    flt = bucy.ParticleFilter(MODEL.with_params({"sd": 0.01}), 10, key=KEY, **EULER)
    assert_cured(flt, "Use more.*lower min_ess", {"particles": 2000}, {"min_ess": 0.0})
    root = MODEL.replace(drift=lambda t, x, u, p: -jnp.sqrt(x))
    guarded = MODEL.replace(drift=lambda t, x, u, p: -jnp.sqrt(jnp.maximum(x, 0)))
    assert_cured(flt.replace(model=root), "jnp.maximum", {"model": guarded})
    hurried = bucy.ParticleFilter(MODEL, 10, key=KEY, max_steps=2)
    assert_cured(hurried, "Raise max_steps, or fix", {"max_steps": 1000}, {"dt": 0.5})


def test_the_quadrature_of_benes():
    model = bucy.catalog.benes(5.0, bucy.Gaussian(0.5, 9.0))
    flt = bucy.BenesFilter(model, nodes=17, backend="xla", **EULER)
    assert_cured(flt, "Raise nodes", {"nodes": 129})


@pytest.mark.filterwarnings("ignore:.*constant within an increment")
def test_the_ito_equations_of_a_switching_model():
    modes = {"a": MODEL, "b": MODEL.with_params({"feed": 1.0})}
    rates = {("a", "b"): 40.0, ("b", "a"): 40.0}
    model = bucy.SwitchingModel(modes, rates=rates, initial=[0.9, 0.1], per_mode=["feed"])
    flt = bucy.SwitchingMomentFilter(model, scheme="sde", solver=diffrax.Euler(), dt=0.1)
    data = bucy.Increments(np.linspace(0, 2, 21), np.full(20, 0.05))
    stable = bucy.IMMFilter(model, solver=diffrax.Euler(), dt=0.1)
    split = {"scheme": "split", "solver": None, "dt": None}
    assert_cured(flt, 'smaller dt, or scheme="split"', {"dt": 0.002}, split, stable, data=data)
    assert_cured(flt.replace(scheme="split"), "IMMFilter", {"dt": 0.002}, stable, data=data)
