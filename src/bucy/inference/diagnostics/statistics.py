"""Tests of whether numbers are independent draws from N(0, 1)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, " count"]

# The Ljung-Box statistic is near its chi-squared law only with several values to a lag.
VALUES_PER_LAG = 5


class Verdict(NamedTuple):
    """One channel's statistics, and the p-value of each test: NaN if there are too few values."""

    count: int
    mean: float
    rms: float
    lag_1: float
    p_mean: float
    p_scale: float
    p_whiteness: float


def judge(values: Series, lags: int) -> Verdict:
    """A z test of the mean, a two-sided chi-squared test of the scale, and Ljung and Box's test.

    The last is `n (n + 2) Σ r_k² / (n - k)` over the lags `k`, for autocorrelations `r_k`. G. M.
    Ljung and G. E. P. Box, "On a measure of lack of fit in time series models", Biometrika 65
    (1978) 297-303.
    """
    from scipy.special import chdtr, chdtrc

    count = values.size
    if count == 0:
        return Verdict(0, *[np.nan] * 6)
    mean, squares = float(values.mean()), float(values @ values)
    p_mean = float(chdtrc(1, count * mean**2))
    p_scale = 2 * float(min(chdtr(count, squares), chdtrc(count, squares)))
    r = autocorrelation(values, lags)
    lag_1 = p_whiteness = np.nan
    if r.size:
        statistic = count * (count + 2) * np.sum(r**2 / (count - np.arange(1, r.size + 1)))
        # In a short series the statistic's variance exceeds the chi-squared law's by about this
        # factor, which would make false alarms several times too frequent in the far tail.
        excess = 1 + 2 * (r.size - 1) / count
        lag_1, p_whiteness = float(r[0]), float(chdtrc(r.size / excess, statistic / excess))
    return Verdict(count, mean, (squares / count) ** 0.5, lag_1, p_mean, p_scale, p_whiteness)


def autocorrelation(values: Series, lags: int) -> Float[np.ndarray, " lags"]:
    """From lag 1 on, for as many of the lags as the values support."""
    lags = min(lags, values.size // VALUES_PER_LAG)
    if lags == 0 or np.ptp(values) == 0:
        return np.zeros(0)
    centred = values - values.mean()
    products = [centred[:-lag] @ centred[lag:] for lag in range(1, lags + 1)]
    return np.array(products) / (centred @ centred)


def least_of(p_values: np.ndarray) -> float:
    """The p-value of the least of several independent ones (Šidák). NaNs are left out."""
    known = p_values[~np.isnan(p_values)]
    if known.size == 0:
        return np.nan
    with np.errstate(divide="ignore"):
        return float(-np.expm1(known.size * np.log1p(-known.min())))
