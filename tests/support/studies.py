"""A small study. Its source is also text, for tests that run it in other processes."""

SOURCE = """
import diffrax, jax, numpy as np, bucy

def decay(t, x, u, p):
    return p["c"] * x**2 - x

MODEL = bucy.Model(
    decay, 1.0, noise=lambda t, x, u, p: p["sd"], prior=bucy.Gaussian(0.0, 1.0),
    params={"c": 0.0, "sd": 0.5}, states="x",
)
STEPS = {"solver": diffrax.Heun(), "dt": 0.05}
RIGHT = bucy.ExtendedFilter(MODEL, **STEPS)
FILTERS = {"right": RIGHT, "bold": RIGHT.with_params({"sd": 0.1})}
T = np.linspace(0.0, 3.0, 13)
KEY = jax.random.key(7)

def likelihood(truth, estimates):
    return {"score": estimates["right"].log_likelihood}

def study(filters=FILTERS, model=MODEL, t=T, **options):
    usual = {"runs": 150, "key": KEY, "chunk": 64, "measure": likelihood, **STEPS}
    return bucy.monte_carlo(filters, model, t, **(usual | options))

def figures(study):
    names = "mse mse_stderr bias nees mean_mse lost diverged measured measured_stderr".split()
    parts = [np.ravel(part) for name in names for part in getattr(study, name).values()]
    return np.concatenate([*parts, *study.difference("bold", "right")])
"""

exec(SOURCE)
