"""Readings that are censored or are not normal: coverage, and the distance from the grid filter."""

import jax
import jax.numpy as jnp
import numpy as np
from measure import Figure

import bucy

TRUTH = {"k": 0.4, "start": 10.0}


def _coverage(label, distribution, scale, batch):
    model = bucy.Model(
        drift=lambda t, x, u, p: -p["k"] * x,
        noise=lambda t, x, u, p: p["scale"],
        prior=lambda p: bucy.Gaussian(p["start"], 0.0),
        params={
            "k": bucy.positive(1.0),
            "start": bucy.positive(5.0),
            "scale": bucy.positive(scale),
        },
        distribution=distribution,
    )
    fits = bucy.fit_each(bucy.ExtendedFilter(model), batch)
    for name, truth in TRUTH.items():
        low, high = fits.intervals[name]
        share = np.mean(fits.converged & (low <= truth) & (truth <= high))
        text = f"{share:.1%} covered; {fits.converged.sum()} of {len(batch)} fits converged"
        yield Figure(f"{label}, {name}", text, bool(0.93 <= share <= 0.97))


def coverage(runs=500):
    """Of the 95% intervals of a decay with 90 readings. A share's standard error is 1%."""
    jax.config.update("jax_enable_x64", True)
    rng, t = np.random.default_rng(0), np.linspace(0, 6, 90)
    curve, errors = 10 * np.exp(-0.4 * t), rng.normal(size=(3, runs, t.size))
    for name, y in (
        ("normal", curve + 0.4 * errors[0]),
        ("lognormal", curve * np.exp(0.2 * errors[1])),
    ):
        limit = np.quantile(y, 1 / 3)
        record = lambda y, flags: bucy.Samples(t, y, censored=flags)
        batch = jax.vmap(record)(np.maximum(y, limit), np.where(y < limit, -1.0, 0.0))
        yield from _coverage(f"censored {name}", name, 1.0, batch)
    # One reading in twenty has ten times the deviation.
    y = curve + 0.4 * errors[2] * np.where(rng.random(errors[2].shape) < 0.05, 10, 1)
    batch = jax.vmap(lambda y: bucy.Samples(t, y))(y)
    yield from _coverage("outliers, StudentT(4)", bucy.StudentT(4), 1.0, batch)


def against_grid(times=200):
    """`ExtendedFilter` against `GridFilter`, on dx = -x dt + 0.7 dW read every 0.5."""
    jax.config.update("jax_enable_x64", True)
    plain, rate = lambda t, x, u, p: x, lambda t, x, u, p: 3 * jnp.exp(x)
    cases = {
        "a third censored": ("normal", plain, 0.3),
        "lognormal": ("lognormal", lambda t, x, u, p: 3 + x, 0.1),
        "laplace": ("laplace", plain, 0.3),
        "StudentT(3)": (bucy.StudentT(3), plain, 0.3),
        "poisson": ("poisson", rate, 0.0),
        "NegativeBinomial(5)": (bucy.NegativeBinomial(5), rate, 0.0),
    }
    for label, (distribution, sensor, noise) in cases.items():
        prior = bucy.Gaussian(0.0, 0.245)
        model = bucy.Model(
            lambda t, x, u, p: -x, 0.7, sensor, noise, prior, distribution=distribution
        )
        data = bucy.simulate(model, 0.5 * np.arange(times), key=jax.random.key(0)).data
        if distribution == "normal":
            limit = np.quantile(data.y, 1 / 3)
            flags = np.where(data.y < limit, -1, 0)
            data = bucy.Samples(data.t, np.maximum(data.y, limit), censored=flags)
        found, exact = bucy.ExtendedFilter(model)(data), bucy.GridFilter(model, backend="xla")(data)
        size = lambda errors: float(np.sqrt(np.mean(np.square(errors))))
        mean, std = size((found.mean - exact.mean) / exact.std), size(found.std / exact.std - 1)
        gap = float(found.log_likelihood - exact.log_likelihood)
        yield Figure(
            label, f"mean {mean:.4f} deviations, deviation {std:.2%}, likelihood {gap:+.3f}"
        )


PARTS = {"reading-coverage": coverage, "reading-accuracy": against_grid}
