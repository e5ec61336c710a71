"""The stiff reactor of the catalog, and the demo that fits it."""

import json

import numpy as np
import pytest
from support import stiff
from support.command import run

import bucy


def test_the_model_is_the_reference_problem():
    model, problem = bucy.catalog.fast_terpolymer(), stiff.PROBLEMS["terpolymer"]
    x, u = np.random.default_rng(0).uniform(size=10), np.zeros(0)
    np.testing.assert_allclose(model.drift_at(0.0, x, u), problem.rates(x, problem.constants))
    np.testing.assert_array_equal(model.sensor_at(0.0, x, u), x[list(problem.measured)])
    np.testing.assert_array_equal(model.noise, problem.noise)
    np.testing.assert_array_equal(model.initial_law().mean, problem.start)


@pytest.mark.slow
def test_the_stiff_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted = json.loads(run("demo", "--stiff", "--json").stdout)
    assert fitted["converged"] and fitted["backend"] == "native" and len(fitted["truth"]) == 6
    assert (tmp_path / "bucy-demo.png").read_bytes().startswith(b"\x89PNG")
    for name, truth in fitted["truth"].items():
        assert abs(fitted["params"][name] - truth) < 4 * fitted["stderr"][name] < truth
