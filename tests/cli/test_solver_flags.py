"""The flags that choose the solver and its steps."""

import json
import pathlib

import numpy as np
import pytest
from support.command import run

from bucy.cli.messages import with_flags

MODEL = """import bucy, jax.numpy as jnp
model = bucy.Model(lambda t, x, u, p: {}, noise=1.0, prior=bucy.Gaussian(0.0, 0.0), states="y")
"""
# After its first microsecond, this state follows sin t to within 1e-8.
STIFF = "-1e8 * (x - jnp.sin(t))"
# A pulse of area 1, which a long step passes over.
PULSE = "jnp.exp(-((t - 6.3) / 0.01) ** 2) / (0.01 * jnp.pi**0.5) + 0 * x"


def last_state(command, drift, *flags):
    pathlib.Path("model.py").write_text(MODEL.format(drift))
    where = ["--at", "0,10"] if command == "simulate" else ["-"]
    result = run(command, "model.py", *where, "--json", *flags, input="t,y\n0,\n10,0\n")
    if result.exit_code:
        return result.stderr
    return json.loads(result.stdout)["x" if command == "simulate" else "mean"][-1][0]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["filter", "simulate"])
def test_a_stiff_model(command):
    assert "--solver rosenbrock" in last_state(command, STIFF, "--solver", "tsit5")
    for flags in (["--solver", "rosenbrock"], []):
        assert last_state(command, STIFF, *flags) == pytest.approx(np.sin(10), abs=1e-5)


@pytest.mark.parametrize("command", ["filter", "simulate"])
def test_the_longest_step(command):
    assert last_state(command, PULSE, "--max-dt", 0.01) == pytest.approx(1, abs=1e-4)
    assert "either --dt" in last_state(command, PULSE, "--max-dt", 0.01, "--dt", 0.01)


def test_advice_names_the_flags():
    advice = 'solver=bucy.Rosenbrock(), solver=diffrax.Heun(), max_dt=0.5 or scheme="split"'
    flags = "--solver rosenbrock, --solver heun, --max-dt 0.5 or --option scheme=split"
    assert with_flags(advice) == flags
