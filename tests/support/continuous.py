"""A linear model that is observed continuously, and its Kalman-Bucy filter by SciPy."""

import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.linalg

import bucy

A = np.array([[0.0, 1.0], [-1.0, -0.8]])
G = np.array([[0.3, 0.0], [0.2, 0.6]])
C = np.array([[1.0, 0.3]])
D = 0.4
MEAN, COV = np.array([0.5, -0.2]), np.array([[0.3, 0.1], [0.1, 0.25]])


def oscillator(diffusion=G):
    return bucy.Model(
        drift=lambda t, x, u, p: jnp.asarray(A, x.dtype) @ x * p["speed"],
        diffusion=diffusion,
        sensor=lambda t, x, u, p: jnp.asarray(C, x.dtype) @ x,
        noise=D,
        prior=bucy.Gaussian(MEAN, COV),
        params={"speed": 1.0},
    )


def steady_cov():
    return scipy.linalg.solve_continuous_are(A.T, C.T, G @ G.T, np.array([[D**2]]))


def wave(t):
    """Increments of the smooth path whose slope is `sin 2t`."""
    return bucy.Increments(t, np.diff(-np.cos(2 * np.asarray(t)) / 2))


def kalman_bucy(t, slope, coefficients, mean, cov):
    """The filter of `dx = (A x + b) dt + G dW`, `dy = (C x + d) dt + D dV`, on a smooth path.

    `coefficients(t)` gives (A, b, G, C, d, D), and `slope(t)` gives dy/dt.
    """
    n = len(mean)

    def rate(time, moments):
        a, b, g, c, d, noise = coefficients(time)
        m, p = moments[:n], moments[n:].reshape(n, n)
        gain = p @ c.T @ np.linalg.inv(noise @ noise.T)
        spread = a @ p + p @ a.T + g @ g.T - gain @ c @ p
        return np.concatenate([a @ m + b + gain @ (slope(time) - c @ m - d), spread.ravel()])

    start = np.concatenate([mean, np.ravel(cov)])
    path = scipy.integrate.solve_ivp(
        rate, (t[0], t[-1]), start, "DOP853", t, rtol=1e-11, atol=1e-13
    ).y.T
    return path[:, :n], path[:, n:].reshape(-1, n, n)
