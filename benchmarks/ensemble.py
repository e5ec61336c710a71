"""The ensemble Kalman filter on Lorenz's model of 1996, at its default settings."""

import sys

import jax
from measure import ROOT, Figure

import bucy

sys.path.append(str(ROOT / "tests"))
from support.lorenz import error_of, lorenz_96  # noqa: E402


def lorenz(times=600):
    """The error after the update, once the first 100 readings have passed."""
    jax.config.update("jax_enable_x64", True)
    for spread in (1.0, 3.6):
        model, data, truth = lorenz_96(times, spread=spread)
        estimate = bucy.EnsembleFilter(model, 40, key=jax.random.key(0))(data)
        error = error_of(estimate, truth, after=100)
        text = f"error {error:.3f}, with a stated deviation of {estimate.std[100:].mean():.3f}"
        yield Figure(f"40 members, prior deviation {spread}", text, bool(error < 0.25))


PARTS = {"ensemble": lorenz}
