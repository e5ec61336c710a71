"""A → B → C, where B reacts a million times as fast as A: stiff, linear, and exactly solvable."""

import numpy as np

import bucy

from .kalman import kalman

RATES = np.array([[-0.5, 0.0, 0.0], [0.5, -5e5, 0.0], [0.0, 5e5, 0.0]])
START = np.array([2.0, 0.0, 0.0])
T = np.linspace(0.0, 8.0, 9)
NOISE = 0.02


def series(diffusion=0.03, variance=0.01):
    """Only A has state noise and an uncertain start, and only C is measured."""
    return bucy.Model(
        lambda t, x, u, p: RATES @ x,
        np.array([diffusion, 0.0, 0.0]),
        sensor=lambda t, x, u, p: x[2:],
        noise=NOISE,
        prior=bucy.Gaussian(START, [variance, 0.0, 0.0]),
    )


def exact_variances(diffusion=0.03, variance=0.01):
    G, cov = np.diag([diffusion, 0, 0]), np.diag([variance, 0, 0])
    law = kalman(T, 0 * T, A=RATES, G=G, C=[0, 0, 1], D=NOISE, mean=START, cov=cov)
    return np.diagonal(law.cov, axis1=1, axis2=2)
