"""Monte Carlo studies: speed against NumPy, growth with the number of runs, and memory."""

import browne_numpy as plain
import diffrax
import jax
import numpy as np
from measure import best_times, growth, memory, speedup

import bucy

jax.config.update("jax_enable_x64", True)
KEY = jax.random.key(0)


def browne_study():
    model = bucy.catalog.telegraph(plain.RHO, plain.R**0.5, plain.RATE, bucy.Gaussian(0.0, 0.0))
    euler = {"solver": diffrax.Euler(), "dt": plain.DT}
    filters = {
        "A1": bucy.IMMFilter(model, **euler),
        "A1s": bucy.SimplifiedIMMFilter(model, **euler),
        "A2": bucy.SwitchingMomentFilter(model, **euler),
        "A3": bucy.EquivalentKalmanFilter(model, **euler),
    }
    t = plain.DT * np.arange(plain.STEPS + 1)
    schedule = bucy.Schedule(t[[0, *plain.SWITCHES]], ("up", "down", "up", "down"))
    return lambda runs: bucy.monte_carlo(
        filters, model, t, runs=runs, key=KEY, schedule=schedule, progress=False, **euler
    )


def cubic_study(runs):
    model = bucy.catalog.cubic_sensor()
    kinds = (bucy.PolynomialFilter, bucy.ExtendedFilter, bucy.LiftedFilter)
    filters = {kind.__name__: kind(model, dt=0.01) for kind in kinds}
    t = np.linspace(0, 3, 301)
    bucy.monte_carlo(filters, model, t, runs=runs, key=KEY, kind="increments", progress=False)


def browne(runs=10_000):
    ours = browne_study()
    study = ours(runs)
    for name, (curves, _) in plain.study(runs).items():
        mse, theirs = study.mse[name][1:, 0].mean(), curves[:, 1, 0].mean()
        assert abs(mse / theirs - 1) < 0.05, "the two do not do the same work"
    yield speedup(
        "10,000 runs, NumPy", *best_times(lambda: ours(runs), lambda: plain.study(runs)), 3
    )


def runs():
    ours = browne_study()
    times = best_times(lambda: ours(10_000), lambda: ours(100_000), rounds=2)
    yield growth("10⁴ to 10⁵ runs", *times)
    yield memory("10⁵ runs of the cubic sensor", "study.cubic_study(100_000)")


PARTS = {"browne": browne, "runs": runs}
