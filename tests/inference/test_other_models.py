import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.decay import T, curve, record
from support.processes import run_on_devices, run_on_processes

import bucy

pytestmark = pytest.mark.slow


def test_drift_parameters_from_increments():
    model = bucy.Model(
        drift=lambda t, x, u, p: p["a"] * x - p["b"] * x**3 + 2 * jnp.sin(t),
        diffusion=0.3,
        noise=0.1,
        prior=bucy.Gaussian(0.0, 0.1),
        params={"a": 0.1, "b": bucy.positive(1.0)},
    )
    truth, t, scores = {"a": -0.5, "b": 0.4}, np.linspace(0, 50, 2501), []
    for seed in range(20):
        run = bucy.simulate(
            model.with_params(truth), t, key=jax.random.key(seed), kind="increments"
        )
        result = bucy.fit(bucy.PolynomialFilter(model, dt=0.02), run.data)
        assert result.converged and max(result.stderr.values()) < 0.3
        scores += [lower < truth[name] < upper for name, (lower, upper) in result.intervals.items()]
    assert np.mean(scores) >= 0.85


def test_a_network_with_adam(tmp_path):
    network = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
    flt, y = curve(lambda t, p: p["net"](t), {"net": network}), np.sin(T)
    with pytest.warns(bucy.ConvergenceWarning, match="max_steps=400"):
        result = bucy.fit(flt, bucy.Samples(T, y), optimizer=optax.adam(0.05), max_steps=400)
    np.testing.assert_allclose(jax.vmap(result.params["net"])(T), y, atol=0.05)
    assert "25 numbers" in str(result) and result.history.shape == (400,)
    result.save(tmp_path / "fit.json")
    loaded = bucy.load_fit(tmp_path / "fit.json", flt)
    assert loaded.filter.model.params["net"](T[3]) == result.params["net"](T[3])


ON_A_MESH = """
import diffrax
model = bucy.Model(
    lambda t, x, u, p: -p["k"] * x, 0.1, noise=0.1, prior=lambda p: bucy.Gaussian(p["x0"], 0.0),
    params={{"k": bucy.positive(1.0), "x0": 1.0}},
)
flt, t = bucy.ExtendedFilter(model, solver=diffrax.Heun(), dt=0.1), np.arange(12) / 5
runs = [bucy.Samples(t[:n], n * np.exp(-t[:n]) + np.sin(9 * t[:n]) / 9) for n in range(8, 13)]
for data, options in ((runs, dict(per_experiment=["x0"])), (runs[0], dict(starts=4))):
    result = bucy.fit(flt, data, mesh={mesh}, **options)
    print("fit:", *result.estimates, *np.diag(result.cov), *result.optima)
"""


def numbers(printed):
    lines = [line.split()[1:] for line in printed.splitlines() if line.startswith("fit:")]
    assert len(lines) == 2
    return np.concatenate(lines).astype(float)


def test_results_do_not_depend_on_the_devices(capsys):
    exec(ON_A_MESH.format(mesh=None), {"bucy": bucy, "np": np})
    alone, code = numbers(capsys.readouterr().out), ON_A_MESH.format(mesh="mesh")
    for printed in (run_on_devices(code, 3), *run_on_processes(code, 2)):
        np.testing.assert_allclose(numbers(printed), alone, rtol=1e-7)


def test_a_particle_filter_on_several_experiments():
    params = {"k": bucy.positive(0.7)}
    prior, t = bucy.Gaussian(2.0, 0.01), np.arange(1, 11) / 5
    model = bucy.Model(lambda t, x, u, p: -p["k"] * x, 0.1, None, 0.2, prior, t0=0.0, params=params)
    runs = [record(0, t, sd=0.2), record(1, t, sd=0.2)]
    flt = bucy.ParticleFilter(model, 300, key=jax.random.key(0), solver=diffrax.Heun(), dt=0.1)
    result, exact = bucy.fit(flt, runs), bucy.fit(bucy.KalmanFilter(model), runs)
    assert result.converged
    assert result.params["k"] == pytest.approx(exact.params["k"], abs=0.3 * exact.stderr["k"])
    in_a_loop = sum(result.filter.log_likelihood(run) for run in runs)
    assert result.log_likelihood == pytest.approx(float(in_a_loop))
