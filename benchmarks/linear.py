"""Linear models against statsmodels' Kalman filter, and the cost of smoothing.

statsmodels is given the exact transition, and keeps its short cut for a steady state. Its times
include the matrix exponentials, as bucy's do. It is asked only for the results that bucy gives.
"""

import warnings
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import workloads
from measure import Figure, best_times, seconds, speedup

import bucy

jax.config.update("jax_enable_x64", True)

SAMPLES = 10_000


class Case(NamedTuple):
    """`dx = k matrix x dt + q dW`, of which some states are read with the noise `r`."""

    matrix: np.ndarray
    measured: list[int]
    gap: float = 0.5

    @property
    def start(self):
        """Where a fit starts. The record is drawn with k = 1, q = 0.3 and r = 0.1."""
        return {"q": 0.4, "r": 0.15} | ({"k": 1.3} if self.matrix.any() else {})


def chain(rates):
    return np.diag(rates[:-1], -1) - np.diag(rates)


def cases():
    four, twenty, some = np.linspace(1, 2, 4), chain(np.linspace(1, 2, 20)), [4, 9, 14, 19]
    coupling = 0.02 * np.random.default_rng(0).normal(size=(20, 20))
    return {
        "random walk": Case(np.zeros((1, 1)), [0]),
        "4 tanks": Case(chain(four), [3]),
        "4 tanks, 20 apart": Case(chain(four), [3], gap=20.0),
        "4 tanks, stiff": Case(chain(np.array([four[0], 2000, *four[2:]])), [3]),
        "20 tanks": Case(twenty, some),
        "20 states, dense": Case(twenty + coupling, some),
    }


def ours(case):
    model = bucy.Model(
        drift=lambda t, x, u, p: p.get("k", 1.0) * (case.matrix @ x),
        diffusion=lambda t, x, u, p: p["q"],
        sensor=lambda t, x, u, p: x[np.array(case.measured)],
        noise=lambda t, x, u, p: p["r"],
        prior=bucy.Gaussian(np.zeros(len(case.matrix)), 1.0),
        params={name: bucy.positive(value) for name, value in case.start.items()},
    )
    return bucy.KalmanFilter(model)


def discretised(matrix, gaps):
    """The transitions and their noises for a unit diffusion, with the gaps along the first axis.

    Van Loan's block exponential overflows for a stiff matrix, so a stable one uses Lyapunov's
    equation, which is also the cheaper.
    """
    if not matrix.any():
        return np.ones((gaps.size, 1, 1)), gaps[:, None, None]
    steady = scipy.linalg.solve_continuous_lyapunov(matrix, -np.eye(len(matrix)))
    moves = scipy.linalg.expm(gaps[:, None, None] * matrix)
    return moves, steady - moves @ steady @ moves.mT


def record(case, samples, uneven):
    """With `uneven`, the gaps vary by half either way and a tenth of the values are missing."""
    rng, n = np.random.default_rng(1), len(case.matrix)
    t = case.gap * (np.cumsum(rng.uniform(0.5, 1.5, samples)) if uneven else np.arange(samples))
    moves, noises = discretised(case.matrix, np.diff(t) if uneven else np.array([case.gap]))
    kicks = 0.3 * (np.linalg.cholesky(noises) @ rng.normal(size=(samples - 1, n, 1)))[..., 0]
    x = [rng.normal(size=n)]
    for k, kick in enumerate(kicks):
        x.append(moves[k * uneven] @ x[-1] + kick)
    y = np.array(x)[:, case.measured] + 0.1 * rng.normal(size=(samples, len(case.measured)))
    return t, np.where(uneven & (rng.uniform(size=y.shape) < 0.1), np.nan, y)


def theirs(case, t, y, uneven):
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    n, m = len(case.matrix), len(case.measured)
    gaps = np.append(np.diff(t), case.gap) if uneven else np.array([case.gap])

    class Peer(MLEModel):
        start_params = np.array(list(case.start.values()))

        def transform_params(self, free):
            return np.exp(free)

        def untransform_params(self, params):
            return np.log(params)

        def update(self, params, **options):
            q, r, *k = super().update(params, **options)
            moves, noises = discretised(case.matrix * (k[0] if k else 1), gaps)
            self["transition"] = np.moveaxis(moves, 0, -1)
            self["state_cov"] = q * q * np.moveaxis(noises, 0, -1)
            self["obs_cov"] = r * r * np.eye(m)

    peer = Peer(y, k_states=n)
    peer["design"], peer["selection"] = np.eye(n)[case.measured], np.eye(n)
    peer.initialize_known(np.zeros(n), np.eye(n))
    return peer


def their_smoother(peer):
    from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV

    return peer.ssm.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)


def their_fit(peer):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # A complex step does not pass through SciPy's solver of Lyapunov's equation.
        differences = {"approx_complex_step": False, "approx_centered": True}
        result = peer.fit(disp=False, cov_type="approx", cov_kwds=differences, low_memory=True)
    return result, result.bse


def filtering(name, case, uneven, samples=SAMPLES):
    t, y = record(case, samples, uneven)
    flt, data, peer = ours(case), bucy.Samples(t, y), theirs(case, t, y, uneven)
    exponentials = min(seconds(lambda: peer.update(peer.start_params)) for _ in range(2 - uneven))
    jobs = {
        "likelihood": (lambda: float(flt.log_likelihood(data)), peer.ssm.loglike),
        "smoother": (
            lambda: jax.block_until_ready(bucy.smooth(flt, data)),
            lambda: their_smoother(peer),
        ),
    }
    for job, calls in jobs.items():
        own, other = best_times(*calls, rounds=2)
        yield speedup(f"{name}: {job}", own, other + exponentials, 1 if uneven else 2)
        if uneven:
            yield speedup("  given the exponentials", own, other)
    # The short cut begins at an absolute change in the covariance, which costs it digits.
    peer.ssm.tolerance = 0
    own, other = (call() for call in jobs["smoother"])
    pairs = [
        [call() for call in jobs["likelihood"]],
        (own.mean, other.smoothed_state.T),
        (own.cov, other.smoothed_state_cov.T),
    ]
    error = max(np.abs(a - b).max() / np.abs(b).max() for a, b in pairs)
    yield Figure(f"{name}: difference", f"{error:9.1e} (target 1e-8)", bool(error <= 1e-8))


def fitting(name, case, samples=SAMPLES):
    t, y = record(case, samples, uneven=False)
    flt, data, peer = ours(case), bucy.Samples(t, y), theirs(case, t, y, uneven=False)
    results = []
    first = seconds(lambda: results.append(bucy.fit(flt, data)))
    own = min(seconds(lambda: bucy.fit(flt, data)) for _ in range(2))
    other = seconds(lambda: results.append(their_fit(peer)))
    yield speedup(f"{name}: fit", own, other, 3)
    found, (reference, errors) = results
    gain = found.log_likelihood - reference.llf
    spread = np.abs([found.stderr[key] for key in case.start] / errors - 1).max()
    text = f"{gain:9.1e} higher, errors within {spread:.1%}; {first:.1f} s with compiling"
    yield Figure(f"{name}: optimum", text, bool(gain > -1e-3))


def each_case(part, **options):
    for name, case in cases().items():
        yield from part(name, case, **options)


def smoothing():
    problem = workloads.terpolymer()
    flt, data = bucy.ExtendedFilter(problem.model), bucy.Samples(problem.t, problem.y)
    calls = lambda: flt(data), lambda: bucy.smooth(flt, data)
    forward, both = best_times(*(lambda call=call: jax.block_until_ready(call()) for call in calls))
    text = f"{1e3 * both:9.2f} ms against {1e3 * forward:9.2f} ms: {both / forward:.1f} times"
    yield Figure("reactor: smooth and flt(data)", f"{text} (target 4)", both <= 4 * forward)


PARTS = {
    "linear": lambda: each_case(filtering, uneven=False),
    "linear-uneven": lambda: each_case(filtering, uneven=True),
    "linear-fit": lambda: each_case(fitting),
    "smoother": smoothing,
}
