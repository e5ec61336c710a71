"""Linear models with doses, whose response has a closed form."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import bucy

A = np.array([[-1.2, 0.0], [1.2, -0.3]])
T = np.array([0.0, 0.5, 1.0, 2.0, 3.5, 5.0])
Y = np.array([0.1, 3.9, 6.4, 7.0, 9.9, 7.3])
# At the start, between samples, twice at a sample, at the end and after it.
TIMES = np.array([0.0, 0.7, 2.0, 2.0, 5.0, 6.0])
AMOUNTS = np.array([[10.0, 0], [0, 1], [4, 0], [1, 0.5], [0, 0.25], [50, 50]])
DOSES = bucy.Doses(TIMES, AMOUNTS)


def absorption(diffusion=0.3, variance=0.2):
    return bucy.Model(
        lambda t, x, u, p: jnp.array([-p["ka"] * x[0], p["ka"] * x[0] - p["ke"] * x[1]]),
        diffusion,
        lambda t, x, u, p: x[1:],
        0.5,
        bucy.Gaussian([0.0, 0.0], variance),
        params={"ka": bucy.positive(1.2), "ke": bucy.positive(0.3)},
        states=["gut", "blood"],
    )


def response(t, times=TIMES, amounts=AMOUNTS):
    """What the doses add to the state of a linear model."""
    each = lambda s: [
        expm(A * (s - at)) @ a * (at <= s) for at, a in zip(times, amounts, strict=True)
    ]
    return np.array([np.sum(each(s), axis=0) for s in t])


def decay(diffusion=0.4, variance=0.3, **more):
    prior = bucy.Gaussian(0.0, variance)
    return bucy.Model(lambda t, x, u, p: -0.5 * x, diffusion, None, 0.5, prior, **more)
