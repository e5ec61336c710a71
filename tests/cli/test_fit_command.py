"""`bucy fit`, against the published Nile fit and closed forms."""

import json
import pathlib
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support.command import run
from support.files import ROOT, data_path

import bucy
from bucy.inference.optimize.evaluation import Evaluator

NILE = data_path("nile.csv")
LEVEL = """
import jax.numpy as jnp, bucy
print("loading")
model = bucy.Model(
    drift=lambda t, x, u, p: print("tracing") or jnp.zeros_like(x),
    noise=lambda t, x, u, p: p["sd"],
    prior=lambda p: bucy.Gaussian(p["dose"] * p["gain"], 0.0),
    params={"gain": 1.0, "sd": bucy.positive(1.0), "dose": bucy.fixed(1.0)},
    states=("y",),
)
"""


def fitted(*arguments):
    result = run("fit", *arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def test_nile():
    result = fitted("nile", NILE, "--save", "fit.json", "-o", "fit.csv")
    assert result["converged"] is True
    assert result["params"] == pytest.approx({"q": 1418.11, "r": 15186.87}, rel=1e-4)
    assert all(0 < result["stderr"][name] < result["params"][name] for name in "qr")
    table = pd.read_csv("fit.csv", index_col="parameter")
    assert table["estimate"].to_dict() == pytest.approx(result["params"])

    again = run("filter", "nile", NILE, "--params", "fit.json", "--json")
    assert json.loads(again.stdout)["log_likelihood"] == pytest.approx(result["log_likelihood"])


def test_the_report_and_a_held_parameter():
    result = run("fit", "nile", NILE, "--set", "q=1418.11", "--fix", "q")
    (row,) = [line.split() for line in result.stdout.splitlines() if line.split()[:1] == ["r"]]
    assert float(row[1]) == pytest.approx(15186.87, rel=1e-3)
    assert "KalmanFilter" in result.stderr


def test_a_fit_that_does_not_converge_says_so():
    result = run("fit", "nile", NILE, "--iterations", 1, "--json")
    assert result.exit_code == 3
    assert json.loads(result.stdout)["converged"] is False


def test_ctrl_c_reports_and_saves_the_best_point(monkeypatch, ctrl_c):
    evaluate, seen = Evaluator.evaluate, []

    def interrupted(self, wanted, bar):
        if len(seen) >= 4:
            signal.raise_signal(signal.SIGINT)
        points = evaluate(self, wanted, bar)
        seen.extend(-point.cost for point in points)
        return points

    monkeypatch.setattr(Evaluator, "evaluate", interrupted)
    result = run("fit", "nile", NILE, "--save", "fit.json")
    assert result.exit_code == 130
    assert "best point so far" in result.stdout
    assert bucy.load_fit("fit.json").log_likelihood == max(seen) > seen[0]


def test_several_files_and_a_split_file_are_least_squares():
    pathlib.Path("level.py").write_text(LEVEL)
    pathlib.Path("a.csv").write_text("t,y,dose\n0,2.1,1\n1,1.7,1\n2,2.3,1\n")
    pathlib.Path("b.csv").write_text("Time;Y (g);dose\n0;6,4;3\n1;5,9;3\n")
    pathlib.Path("ab.csv").write_text(
        "run,t,y,dose\na,0,2.1,1\na,1,1.7,1\na,2,2.3,1\nb,0,6.4,3\nb,1,5.9,3\n"
    )
    dose, y = np.array([1, 1, 1, 3, 3]), np.array([2.1, 1.7, 2.3, 6.4, 5.9])
    gain = dose @ y / (dose @ dose)
    expected = {"gain": gain, "sd": np.sqrt(np.mean((y - gain * dose) ** 2))}
    for data in (["a.csv", "b.csv"], ["ab.csv", "--split", "run"]):
        result = fitted("level.py", *data, "--known", "dose")
        assert result["params"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_parameter_for_each_experiment():
    pathlib.Path("level.py").write_text(LEVEL)
    pathlib.Path("ab.csv").write_text("run,t,y\na,0,2\na,1,3\nb,0,6\nb,1,8\n")
    result = fitted("level.py", "ab.csv", "--split", "run", "--per-experiment", "gain")
    assert result["params"]["gain"] == pytest.approx([2.5, 7.0], rel=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, file names are always Unicode")
def test_names_that_the_locale_cannot_hold(monkeypatch):
    pathlib.Path("level.py").write_text(LEVEL.replace("gain", "α"), encoding="utf-8")
    for name in ("é.csv", "ü.csv"):
        pathlib.Path(name).write_text("t,y\n0,2\n1,3\n")
    for name, value in (("LC_ALL", "C"), ("PYTHONUTF8", "0"), ("BUCY_NO_CACHE", "1")):
        monkeypatch.setenv(name, value)
    for verb, shown in (("fit", "\\u03b1"), ("filter", "é.csv")):
        command = [sys.executable, "-m", "bucy", verb, "level.py", "é.csv", "ü.csv"]
        assert shown.encode() in subprocess.run(command, capture_output=True, check=True).stdout


@pytest.mark.slow
def test_the_example_as_a_new_process_and_its_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BUCY_CACHE_DIR", str(tmp_path / "cache"))
    example = [ROOT / "examples" / name for name in ("nile.py", "nile.csv")]
    command = [sys.executable, "-m", "bucy", "fit", *example, "--json"]
    for switch, is_cached in (("1", False), ("0", True)):
        monkeypatch.setenv("BUCY_NO_CACHE", switch)
        result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        assert result["params"] == pytest.approx({"q": 1418.11, "r": 15186.87}, rel=1e-4)
        assert any(path.is_file() for path in tmp_path.rglob("*")) == is_cached
