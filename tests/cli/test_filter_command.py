"""`bucy filter`, against reference runs."""

import inspect
import io
import json
import pathlib

import numpy as np
import pandas as pd
import pytest
from support.command import run
from support.files import data_path

import bucy
from bucy.cli.messages import FILTERS

NILE = ("nile", data_path("nile.csv"), "--set", "q=1469.1", "--set", "r=15099")
REFERENCE = pd.read_csv(data_path("nile_reference.csv"))
ONE_STATE = """
import jax.numpy as jnp, bucy
model = bucy.Model(lambda t, x, u, p: {}, 1.0, noise=1.0, prior=bucy.Gaussian(0.0, 1.0), states="y")
"""


def filtered(*arguments, **options):
    result = run("filter", *arguments, "--json", **options)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def test_the_table():
    result = run("filter", *NILE)
    table = pd.read_csv(io.StringIO(result.stdout))
    assert list(table) == ["t", "level", "level_std"]
    np.testing.assert_allclose(table["level"], REFERENCE["filt_mean"], rtol=1e-6)
    np.testing.assert_allclose(table["level_std"] ** 2, REFERENCE["filt_var"], rtol=1e-6)
    assert "log-likelihood -638.683447" in result.stderr


def test_smoothing_to_a_workbook_and_a_figure():
    result = run("filter", *NILE, "--smooth", "-o", "level.xlsx", "--figure", "level.png")
    assert result.stdout == ""
    table = pd.read_excel("level.xlsx")
    np.testing.assert_allclose(table["level"], REFERENCE["smooth_mean"], rtol=1e-6)
    assert pathlib.Path("level.png").read_bytes().startswith(b"\x89PNG")


def test_several_experiments_add_up():
    piped = data_path("nile.csv").read_bytes()
    result = filtered(*NILE, "-", input=piped)
    assert result["log_likelihood"] == pytest.approx(2 * -638.68344699)
    assert [each["name"] for each in result["experiments"]] == [str(NILE[1]), "-"]
    table = pd.read_csv(io.StringIO(run("filter", *NILE, "-", input=piped).stdout))
    assert table.groupby("experiment").size().tolist() == [100, 100]


@pytest.mark.parametrize(
    ("drift", "ending", "flags", "expected"),
    [
        ("-x", "", [], "KalmanFilter"),
        ("-x**3", "", [], "PolynomialFilter"),
        ("-jnp.sin(x)", "", [], "CubatureFilter"),
        ("-x", "filter = bucy.ExtendedFilter(model)", ["--dt", 0.1], "ExtendedFilter"),
        ("-x", "", ["--filter", "Unscented", "--solver", "heun", "--dt", 0.1], "UnscentedFilter"),
    ],
)
def test_the_choice_of_filter(drift, ending, flags, expected):
    pathlib.Path("model.py").write_text(ONE_STATE.format(drift) + ending)
    result = filtered("model.py", "-", *flags, input="t,y\n0,1\n")
    assert result["filter"] == expected
    assert result["log_likelihood"] == pytest.approx(-1.515512, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "tolerance"),
    [
        (["grid", "--option", "bounds=[-7, 7]", "--option", "points=141"], 1e-4),
        (["particle", "--option", "particles=20000", "--dt", 0.1, "--seed", 3], 0.03),
    ],
)
def test_a_filter_s_own_options(flags, tolerance):
    pathlib.Path("model.py").write_text(ONE_STATE.format("-x"))
    result = filtered("model.py", "-", "--filter", *flags, input="t,y\n0,1\n")
    assert result["log_likelihood"] == pytest.approx(-1.515512, abs=tolerance)


@pytest.mark.slow
def test_the_reactor():
    arguments = ["--arg", "diffusion=0.05", "--arg", "noise=0.05", "--arg", "feeds=1"]
    result = filtered("terpolymer", data_path("terpolymer_run.csv"), *arguments)
    assert result["log_likelihood"] == pytest.approx(7616.546651, abs=1e-3)


def test_every_filter_has_a_name():
    exported = {
        name
        for name, value in inspect.getmembers(bucy)
        if name.endswith("Filter") and not getattr(value, "__abstractmethods__", None)
    }
    assert exported <= set(FILTERS.values())
    assert all(issubclass(getattr(bucy, name), bucy.AbstractFilter) for name in FILTERS.values())
