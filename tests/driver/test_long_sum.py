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
