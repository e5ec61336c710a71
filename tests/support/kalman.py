"""A plain Kalman filter in NumPy and SciPy: the oracle for every filter on a linear model."""

from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.stats


class Kalman(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    log_likelihood: float


def kalman(t, y, *, A, G, C, D, mean, cov, b=None, d=None, t0=None, breaks=()):
    """Filter `dx = (A x + b) dt + G dW`, sampled as `y = C x + d + D N(0, I)`.

    Each coefficient is an array or a function of time. `breaks` lists the times at which one
    jumps or kinks. NaN in `y` is a missing value.
    """
    mean = np.atleast_1d(np.asarray(mean, float))
    cov = np.atleast_2d(np.asarray(cov, float))
    now = t[0] if t0 is None else t0
    means, covs, total = [], [], 0.0
    for time, row in zip(t, np.asarray(y, float).reshape(len(t), -1), strict=True):
        for end in [*(knot for knot in breaks if now < knot < time), time]:
            mean, cov = predict(mean, cov, now, end, A=A, G=G, b=b)
            now = end
        seen = ~np.isnan(row)
        if seen.any():
            H, noise = np.atleast_2d(_at(C, time))[seen], np.atleast_2d(_at(D, time))[seen]
            innovation = (row - _at(d, time))[seen] - H @ mean
            S = H @ cov @ H.T + noise @ noise.T
            total += scipy.stats.multivariate_normal.logpdf(innovation, cov=S)
            gain = np.linalg.solve(S, H @ cov).T
            keep = np.eye(len(mean)) - gain @ H
            mean = mean + gain @ innovation
            cov = keep @ cov @ keep.T + gain @ noise @ noise.T @ gain.T
        means.append(mean)
        covs.append(cov)
    return Kalman(np.array(means), np.array(covs), float(total))


def predict(mean, cov, start, end, *, A, G, b=None):
    """The law at `end`: by matrix exponentials if nothing varies, or else by a tight ODE solve."""
    n = len(mean)
    if end == start:
        return mean, cov

    def rate(time, moments, one=1.0):
        # A jump at either end belongs to the neighbouring interval.
        time = np.clip(time, np.nextafter(start, end), np.nextafter(end, start))
        slope, factor = np.atleast_2d(_at(A, time)), np.atleast_2d(_at(G, time))
        half = slope @ moments[n:].reshape(n, n)
        spread = half + moments[n:].reshape(n, n) @ slope.T + one * factor @ factor.T
        return np.concatenate([slope @ moments[:n] + one * _at(b, time), spread.ravel()])

    moments = np.concatenate([mean, cov.ravel()])
    if any(map(callable, (A, G, b))):
        solution = scipy.integrate.solve_ivp(
            rate, (start, end), moments, "DOP853", rtol=1e-12, atol=1e-14
        )
        moments = solution.y[:, -1]
    else:
        generator = np.zeros((moments.size + 1,) * 2)
        generator[:-1] = np.transpose([rate(start, e[:-1], e[-1]) for e in np.eye(len(generator))])
        moments = scipy.linalg.expm(generator * (end - start))[:-1] @ np.append(moments, 1.0)
    return moments[:n], moments[n:].reshape(n, n)


def _at(coefficient, time):
    if coefficient is None:
        return 0.0
    return np.asarray(coefficient(time) if callable(coefficient) else coefficient, float)
