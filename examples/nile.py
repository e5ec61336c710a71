"""The Nile's annual flow at Aswan, 1871 to 1970, as a level that wanders and is seen in noise.

    bucy fit examples/nile.py examples/nile.csv

The flow is in units of 10⁸ m³. The series is from Cobb (1978), is in the public domain, and was
taken from the statsmodels package. The model is Durbin and Koopman's local level model.
"""

import jax.numpy as jnp

import bucy

model = bucy.Model(
    drift=lambda t, x, u, p: jnp.zeros_like(x),
    diffusion=lambda t, x, u, p: jnp.sqrt(p["q"]),
    noise=lambda t, x, u, p: jnp.sqrt(p["r"]),
    prior=bucy.Gaussian(1000.0, 1e4),
    params={"q": bucy.positive(1000.0), "r": bucy.positive(10000.0)},
    states=("level",),
    outputs=("flow",),
)
