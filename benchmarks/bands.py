"""How often the 95% bands of `predict` hold the true curve, and a new reading."""

import jax
import jax.numpy as jnp
import numpy as np
from measure import Figure

import bucy

TIMES = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12])
BETWEEN = np.array([0.1, 0.6, 1.2, 2.2, 3.5, 7.0, 11.0, 14.0])
"""The times at which the bands are judged. None was sampled, and the last is a forecast."""


def dimerization(diffusion):
    """The tutorial's model, and its true values."""
    model = bucy.Model(
        drift=lambda t, x, u, p: p["k"] * x[0] ** 2 * jnp.array([-2.0, 1.0]),
        diffusion=diffusion,
        sensor=lambda t, x, u, p: x[:1],
        noise=lambda t, x, u, p: p["sd"],
        prior=bucy.Gaussian([1.0, 0.0], 0.0),
        t0=0.0,
        params={"k": bucy.positive(1.0), "sd": bucy.positive(0.1)},
    )
    return bucy.PolynomialFilter(model), {"k": 0.3, "sd": 0.02}


def series(diffusion):
    """A → B → nothing, seen through a sensor of both."""
    model = bucy.Model(
        drift=lambda t, x, u, p: jnp.array([-p["k1"] * x[0], p["k1"] * x[0] - p["k2"] * x[1]]),
        diffusion=diffusion,
        sensor=lambda t, x, u, p: 0.1 * x[:1] + 2.5 * x[1:],
        noise=lambda t, x, u, p: p["sd"],
        prior=bucy.Gaussian([1.0, 0.0], 0.0),
        t0=0.0,
        params={"k1": bucy.positive(1.0), "k2": bucy.positive(0.1), "sd": bucy.positive(0.1)},
    )
    return bucy.KalmanFilter(model), {"k1": 0.9, "k2": 0.2, "sd": 0.05}


def coverage(flt, truth, repeats):
    """For each repeat, the shares of the times at which each band holds."""
    plant, t = flt.model.with_params(truth), np.concatenate([TIMES, BETWEEN])
    order, rows = np.argsort(t), np.argsort(np.argsort(t))
    keys = jax.random.split(jax.random.key(0), repeats)
    runs = jax.vmap(lambda key: bucy.simulate(plant, t[order], key=key))(keys)
    sensor = jax.vmap(jax.vmap(lambda x: plant.sensor_at(0.0, x, jnp.zeros(0))))
    curves, readings = (np.asarray(each)[:, rows] for each in (sensor(runs.x), runs.data.y))
    holds = lambda band, value: np.mean(
        (np.asarray(band[0]) <= value) & (value <= np.asarray(band[1]))
    )
    shares, n = [], TIMES.size
    records = [bucy.Samples(TIMES, y[:n]) for y in readings]
    fits = bucy.fit_each(flt, records, progress=False)
    for result, data, curve, y in zip(fits, records, curves, readings, strict=True):
        found = bucy.predict(result, data, BETWEEN)
        shares.append([holds(found.confidence(), curve[n:]), holds(found.prediction(), y[n:])])
    return np.array(shares)


def bands(repeats=500):
    jax.config.update("jax_enable_x64", True)
    cases = {"tutorial": dimerization(0.002), "ODE": series(0.0), "state noise": series(0.01)}
    for name, case in cases.items():
        for kind, shares in zip(
            ("true curve", "new reading"), coverage(*case, repeats).T, strict=True
        ):
            share, error = shares.mean(), shares.std(ddof=1) / np.sqrt(repeats)
            text = f"{share:.1%} ± {error:.1%} over {repeats} fits (target 91 to 97%)"
            yield Figure(f"{name}, {kind}", text, bool(0.91 <= share <= 0.97))


PARTS = {"bands": bands}
