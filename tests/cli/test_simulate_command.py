"""`bucy simulate` writes what the reader reads back."""

import io
import json
import pathlib

import numpy as np
import pandas as pd
import pytest
from support.command import run

import bucy

TANK = """
import bucy
model = bucy.Model(
    lambda t, x, u, p: u - x, prior=bucy.Gaussian(0.0, 0.0), t0=0.0, states="=level", inputs="feed"
)
"""


@pytest.fixture
def tank():
    pathlib.Path("tank.py").write_text(TANK)
    pathlib.Path("feed.csv").write_text("t;feed\n0;0\n0,5;1\n0,6;0\n")
    exec(TANK, scope := {})
    return scope["model"]


def test_the_defaults_and_the_seed():
    first, again, other = (run("simulate", "nile", "--seed", seed).stdout for seed in (1, 1, 2))
    assert first == again != other
    data = bucy.read_table(io.StringIO(first), bucy.catalog.nile())
    np.testing.assert_array_equal(data.t, np.arange(101) / 10)
    shown = json.loads(run("simulate", "nile", "--seed", 1, "--json").stdout)
    np.testing.assert_array_equal(shown["y"], data.y)
    assert np.std(np.subtract(shown["y"], shown["x"])) == pytest.approx(100, rel=0.25)


def test_inputs_between_samples_are_written_too(tank):
    run(
        "simulate", "tank.py", "--inputs", "feed.csv", "--at", "0.25,1", "--states", "-o", "run.csv"
    )
    data = bucy.read_table("run.csv", tank)
    np.testing.assert_array_equal(data.t, [0, 0.25, 0.5, 0.6, 1])
    np.testing.assert_allclose(data.y[:, 0], [np.nan, 0, np.nan, np.nan, 0.063789], atol=1e-6)
    np.testing.assert_array_equal(data.inputs.t, [0, 0.5, 0.6])
    assert list(pd.read_csv("run.csv")) == ["t", "feed", "'=level", "true_=level"]


def test_increments_with_a_constant_input(tank):
    flags = ["--input", "feed=2", "--stop", 1, "--step", 0.5, "--kind", "increments"]
    table = run("simulate", "tank.py", *flags).stdout
    data = bucy.read_table(io.StringIO(table), tank, kind="increments")
    np.testing.assert_allclose(data.dy[:, 0], np.diff(2 * (data.t + np.exp(-data.t))), atol=1e-5)


@pytest.mark.slow
def test_the_reactor_is_simulated_and_fitted():
    assert run("simulate", "terpolymer", "--set", "K_d=1.5", "-o", "run.xlsx").exit_code == 0
    result = run("fit", "terpolymer", "run.xlsx", "--free", "K_d", "--dt", 0.02, "--json")
    result = json.loads(result.stdout)
    assert abs(result["params"]["K_d"] - 1.5) < 4 * result["stderr"]["K_d"] < 0.2


def test_doses_are_simulated_and_written():
    pathlib.Path("drug.py").write_text(
        TANK.replace("u - x", "-x").replace('"=level", inputs="feed"', '"c"')
    )
    pathlib.Path("plan.csv").write_text("t,amount\n0,4\n0.5,2\n")
    flags = ["--inputs", "plan.csv", "--dose", "c=amount", "--at", "0,1"]
    table = pd.read_csv(io.StringIO(run("simulate", "drug.py", *flags).stdout))
    end = 4 * np.exp(-1) + 2 * np.exp(-0.5)
    np.testing.assert_allclose(
        table[["t", "c", "dose_c"]], [[0, 4, 4], [0.5, np.nan, 2], [1, end, np.nan]]
    )
