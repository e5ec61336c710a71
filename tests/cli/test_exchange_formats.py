"""SBML files and PEtab problems as MODEL."""

import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from support.command import run
from support.exchange import write_sbml
from support.files import ROOT

import bucy

PROBLEM = ROOT / "examples" / "enzyme" / "problem.yaml"


@pytest.mark.slow
def test_a_problem_is_fitted_with_its_own_data():
    report = json.loads(run("fit", PROBLEM, "--set", "Km=1.5", "--fix", "Km", "--json").stdout)
    assert report["params"]["Km"] == 1.5 and "Km" not in report["stderr"]
    assert abs(report["params"]["kcat"] - 0.3) < 3 * report["stderr"]["kcat"]
    again = bucy.read_petab(PROBLEM).log_likelihood(report["params"])
    assert again == pytest.approx(report["log_likelihood"], abs=1e-4)


@pytest.mark.slow
def test_an_sbml_model_is_simulated_and_fitted(tmp_path):
    model = write_sbml(tmp_path / "m.xml", {"A": 2.0}, {"k": 0.5}, {"r": ("A ->", "k * A")})
    flags = ("--stop", 4, "--step", 0.1, "--set", "k=0.8", "--arg", "noise=0.01")
    text = run("simulate", model, *flags).stdout
    table = pd.read_csv(io.StringIO(text))
    np.testing.assert_allclose(table["A"], 2 * np.exp(-0.8 * table.iloc[:, 0]), atol=0.05)
    (tmp_path / "a.csv").write_text(text)
    report = json.loads(run("fit", model, tmp_path / "a.csv", "--arg", "noise=1", "--json").stdout)
    assert report["params"]["k"] == pytest.approx(0.8, abs=0.02)


def test_mistakes_are_named(tmp_path):
    folder = shutil.copytree(PROBLEM.parent, tmp_path / "enzyme")
    problem = folder / "problem.yaml"
    for arguments, named in [
        (("fit", problem, "data.csv"), "has its own data"),
        (("fit", problem, "--split", "batch"), "has its own data"),
        (("fit", problem, "-o", folder / "parameter.tsv"), "would replace a file"),
        (("filter", problem, "data.csv"), "only bucy fit takes"),
        (("fit", folder / "model.xml", "data.csv"), "--arg noise="),
    ]:
        result = run(*arguments)
        assert result.exit_code and named in " ".join(result.stderr.split())
