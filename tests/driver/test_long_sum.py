"""The log-likelihood of a long record, in single precision."""

import numpy as np
import pytest
from scipy import stats
from support.filters import ode

import bucy


@pytest.mark.parametrize(("backend", "count"), [("native", 10**6), ("xla", 10**5)])
def test_the_sum_is_within_a_few_roundings(float32, backend, count):
    y = np.random.default_rng(0).normal(size=count).astype(np.float32)
    flt = bucy.KalmanFilter(ode(lambda t, x, u, p: 0 * x, 0.0), dt=1.0, backend=backend)
    exact = stats.norm.logpdf(y.astype(float)).sum()
    found = flt.log_likelihood(bucy.Samples(np.arange(count), y))
    assert abs(float(found) - exact) <= 3 * np.spacing(np.float32(-exact))


def test_online_updates_are_not_lost_in_a_large_total(float32):
    flt = bucy.KalmanFilter(ode(lambda t, x, u, p: 0 * x, 0.0), dt=1.0)
    online = bucy.Online(flt).update(1.0, 1e4)
    for t in range(2, 102):
        online = online.update(t, 0.0)
    exact = stats.norm.logpdf(1e4) + 100 * stats.norm.logpdf(0)
    assert abs(float(online.log_likelihood) - exact) <= 3 * np.spacing(np.float32(-exact))
