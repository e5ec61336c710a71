"""Classic fitting problems with known answers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import bucy


class Classic(NamedTuple):
    model: bucy.Model
    """At the best fit, but for the noise level, which is only of the right size."""
    answer: dict
    file: str


def _pinene(t, y, u, p):
    k1, k2, k3, k4, k5 = (p[f"k{i}"] for i in range(1, 6))
    middle = k2 * y[0] - (k3 + k4) * y[2] + k5 * y[4]
    return jnp.stack([-(k1 + k2) * y[0], k1 * y[0], middle, k3 * y[2], k4 * y[2] - k5 * y[4]])


def _gas_oil(t, y, u, p):
    return jnp.stack([-(p["k1"] + p["k3"]) * y[0] ** 2, p["k1"] * y[0] ** 2 - p["k2"] * y[1]])


def _lynx_hare(t, x, u, p):
    return jnp.stack([(p["a"] - p["b"] * x[1]) * x[0], (p["d"] * x[0] - p["c"]) * x[1]])


def _influenza(t, x, u, p):
    infections = p["b"] * x[0] * x[1] / 763
    return jnp.stack([-infections, infections - p["g"] * x[1]])


def _noise(t, x, u, p):
    return p["sd"]


def _classic(drift, answer, sd, file, **more):
    params = {name: bucy.positive(value) for name, value in (answer | {"sd": sd}).items()}
    model = bucy.Model(drift, noise=_noise, params=params, t0=0.0, **more)
    return Classic(model, answer, file)


def classics():
    rates = np.array([5.92585, 2.96340, 2.04728, 27.44679, 3.99795]) * 1e-5
    return {
        "pinene": _classic(
            _pinene,
            {f"k{i}": k for i, k in enumerate(rates.tolist(), 1)},
            0.704843,
            "pinene.csv",
            prior=bucy.Gaussian([100.0, 0, 0, 0, 0], 0.0),
            states=("pinene", "dipentene", "alloocimene", "pyronene", "dimer"),
        ),
        "gas oil": _classic(
            _gas_oil,
            {"k1": 11.84674, "k2": 8.34452, "k3": 1.00144},
            0.011,
            "gasoil.csv",
            prior=bucy.Gaussian([1.0, 0.0], 0.0),
            states=("gasoil", "gasoline"),
        ),
        "lynx and hare": _classic(
            _lynx_hare,
            dict(a=0.540159, b=0.027165, c=0.796386, d=0.023695, hare=34.6024, lynx=5.8445),
            0.22,
            "lynx_hare.csv",
            sensor=lambda t, x, u, p: jnp.log(x),
            prior=lambda p: bucy.Gaussian(jnp.stack([p["hare"], p["lynx"]]), 0.0),
            outputs=("hare", "lynx"),
        ),
        "influenza": _classic(
            _influenza,
            {"b": 1.66395, "g": 0.44446},
            17.0,
            "flu1978.csv",
            sensor=lambda t, x, u, p: x[1:],
            prior=bucy.Gaussian([762.0, 1.0], 0.0),
            outputs=("in_bed",),
        ),
    }
