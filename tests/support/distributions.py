"""Each distribution of a reading beside SciPy's."""

import numpy as np
from scipy import stats

import bucy


def scipy_law(name, value, scale, argument):
    return {
        "normal": lambda: stats.norm(value, scale),
        "lognormal": lambda: stats.lognorm(scale, scale=value),
        "laplace": lambda: stats.laplace(value, scale),
        "loglaplace": lambda: stats.loglaplace(1 / scale, scale=value),
        "student": lambda: stats.t(argument, value, scale),
        "poisson": lambda: stats.poisson(value),
        "negative binomial": lambda: stats.nbinom(argument, argument / (argument + value)),
    }[name]()


COUNTS = ("poisson", "negative binomial")
POSITIVE = ("lognormal", "loglaplace", *COUNTS)
NAMES = ("normal", "laplace", "student", *POSITIVE)


def bucy_law(name, argument):
    kinds = {
        "student": bucy.StudentT,
        "negative binomial": bucy.NegativeBinomial,
        "wrapped": bucy.Wrapped,
    }
    return kinds[name](argument) if name in kinds else name


def log_probability(name, y, value, scale, argument, side=0):
    """SciPy's, where a censored reading is strictly on its side of the limit."""
    if name == "wrapped":
        turns = argument * np.arange(-40, 41)
        return np.log(stats.norm.pdf((y - value)[..., None] + turns, 0, np.c_[scale]).sum(-1))
    law = scipy_law(name, value, scale, argument)
    if name in COUNTS:
        plain, below = law.logpmf(y), law.logcdf(np.ceil(y) - 1)
    else:
        plain, below = law.logpdf(y), law.logcdf(y)
    return np.where(side == 0, plain, np.where(side < 0, below, law.logsf(y)))
