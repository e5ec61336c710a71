"""Lorenz's model of 1996, with every state read every 0.05 under unit noise."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import bucy


def lorenz_96(times, seed=0, n=40, spread=1.0):
    """The model, a record, and the true states. The prior is `spread` from the truth."""
    field = lambda xp, x, f: (xp.roll(x, -1) - xp.roll(x, 2)) * xp.roll(x, 1) - x + f
    rng, t = np.random.default_rng(seed), 0.05 * np.arange(times)
    solve = lambda x, t: solve_ivp(lambda _, x: field(np, x, 8), (0, t[-1]), x, t_eval=t, rtol=1e-7)
    truth = solve(solve(8 + rng.normal(size=n), [10.0]).y[:, 0], t).y.T
    model = bucy.Model(
        drift=lambda t, x, u, p: field(jnp, x, p["forcing"]),
        noise=1.0,
        prior=bucy.Gaussian(truth[0] + spread * rng.normal(size=n), spread**2),
        params={"forcing": 8.0},
    )
    return model, bucy.Samples(t, truth + rng.normal(size=truth.shape)), truth


def error_of(estimate, truth, after):
    """The root mean square error over the states, averaged over the times from `after` on."""
    return np.sqrt(np.mean((np.asarray(estimate.mean) - truth) ** 2, axis=1))[after:].mean()
