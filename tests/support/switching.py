"""A linear system with three modes and two states, and NumPy oracles for its filters."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats

import bucy

from .kalman import predict

GENERATOR = np.array([[-0.8, 0.5, 0.3], [1.0, -1.2, 0.2], [0.4, 0.6, -1.0]])
INITIAL = np.array([0.5, 0.3, 0.2])
PUSHES = np.array([[0.0, 0.0], [3.0, 1.0], [-1.0, -3.0]])
DIFFUSIONS = (0.3, 0.5, 0.2)
STARTS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, -1.0]])
NOISE, PRIOR_VARIANCE = 0.2, 0.1


def slope(damping):
    return np.array([[-1.0, 0.5], [-0.5, -damping]])


def _drift(t, x, u, p):
    return jnp.array([0.5 * x[1] - x[0], -0.5 * x[0] - p["damping"] * x[1]]) + p["push"]


def three_modes(dampings=(1.0, 2.0, 0.5), initial=INITIAL):
    modes = {
        name: bucy.Model(
            _drift,
            diffusion,
            noise=NOISE,
            prior=bucy.Gaussian(start, PRIOR_VARIANCE),
            params={"damping": bucy.fixed(damping), "push": bucy.fixed(push)},
        )
        for name, damping, push, diffusion, start in zip(
            "abc", dampings, PUSHES, DIFFUSIONS, STARTS, strict=True
        )
    }
    rates = {(i, j): GENERATOR[i, j] for i in range(3) for j in range(3) if i != j}
    per_mode = ["push"] if len(set(dampings)) == 1 else ["push", "damping"]
    return bucy.SwitchingModel(modes, rates=rates, initial=initial, per_mode=per_mode)


def merge(weights, means, covs):
    mean = weights @ means
    gaps = means - mean
    return mean, np.tensordot(weights, covs + gaps[:, :, None] * gaps[:, None], 1)


def mix_then_predict(p, means, covs, gap, dampings):
    paths = p[:, None] * scipy.linalg.expm(GENERATOR * gap)
    moved = [
        predict(
            *merge(paths[:, j] / paths[:, j].sum(), means, covs),
            0.0,
            gap,
            A=slope(dampings[j]),
            G=DIFFUSIONS[j] * np.eye(2),
            b=PUSHES[j],
        )
        for j in range(3)
    ]
    return paths.sum(axis=0), *map(np.array, zip(*moved, strict=True))


def predict_exactly(p, means, covs, gap, dampings):
    """E[z zᵀ; mode j], for z = (x, 1), follows a linear equation."""
    blocks, moments = [], []
    for j in range(3):
        flow = np.block([[slope(dampings[j]), PUSHES[j][:, None]], [np.zeros((1, 3))]])
        blocks.append(np.kron(flow, np.eye(3)) + np.kron(np.eye(3), flow))
        blocks[-1][[0, 4], 8] += DIFFUSIONS[j] ** 2
        z = np.append(means[j], 1)
        moments.append(p[j] * (np.outer(z, z) + np.pad(covs[j], (0, 1))))
    system = scipy.linalg.block_diag(*blocks) + np.kron(GENERATOR.T, np.eye(9))
    moments = (scipy.linalg.expm(system * gap) @ np.ravel(moments)).reshape(3, 3, 3)
    p = moments[:, 2, 2]
    means = moments[:, :2, 2] / p[:, None]
    return p, means, moments[:, :2, :2] / p[:, None, None] - means[:, :, None] * means[:, None]


def mixture_filter(move, t, y, dampings=(1.0, 2.0, 0.5)):
    """The merged means and covariances, the probabilities, and the log-likelihood."""
    p, means, covs = INITIAL, STARTS.copy(), np.array([PRIOR_VARIANCE * np.eye(2)] * 3)
    rows, total = [], 0.0
    for gap, row in zip(np.diff(t, prepend=t[0]), y, strict=True):
        p, means, covs = move(p, means, covs, gap, dampings)
        seen = ~np.isnan(row)
        for j in range(3 if seen.any() else 0):
            spread = covs[j][seen][:, seen] + NOISE**2 * np.eye(seen.sum())
            p[j] *= scipy.stats.multivariate_normal.pdf(row[seen], means[j][seen], spread)
            gain = covs[j][:, seen] @ np.linalg.inv(spread)
            means[j] += gain @ (row - means[j])[seen]
            covs[j] -= gain @ spread @ gain.T
        total, p = total + np.log(p.sum()), p / p.sum()
        rows.append((*merge(p, means, covs), p))
    return *map(np.array, zip(*rows, strict=True)), total
