"""Gaussian expectations from weighted points, as the textbooks write them."""

import itertools

import numpy as np


def gauss_hermite(mean, factor, order):
    """Points and weights that are exact up to the degree `2 * order - 1`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = lambda values: np.array(list(itertools.product(values, repeat=factor.shape[1])))
    return mean + grid(nodes) @ factor.T, grid(weights / weights.sum()).prod(axis=1)


def regression(values, points, weights, mean, cov, cov_weights=None):
    """The mean of `values`, their covariance with the state, and what an affine fit leaves."""
    cov_weights = weights if cov_weights is None else cov_weights
    value = weights @ values
    weighted = cov_weights[:, None] * (values - value)
    cross = weighted.T @ (points - mean)
    explained = cross @ np.linalg.pinv(cov, rcond=1e-12) @ cross.T
    return value, cross, weighted.T @ (values - value) - explained
