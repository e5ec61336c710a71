import json

import diffrax
import jax
import numpy as np
import pytest
from support.command import run

import bucy

pytestmark = pytest.mark.slow


def identify(trial):
    return bucy.fit(bucy.PolynomialFilter(trial.model, solver=diffrax.Heun(), dt=0.02), trial.data)


def test_the_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = run("demo")
    assert report.exit_code == 0 and "on the compiled kernel" in report.stdout
    assert (tmp_path / "bucy-demo.png").read_bytes().startswith(b"\x89PNG")
    fitted = json.loads(run("demo", "--json").stdout)
    assert fitted["converged"] and len(fitted["truth"]) == 12
    for name, truth in fitted["truth"].items():
        assert f"{truth:.4f}  {fitted['params'][name]:.4f}" in report.stdout
        assert abs(fitted["params"][name] - truth) < 4 * fitted["stderr"][name] < truth * 1.2


def test_intervals_cover_the_truth():
    scores, errors = [], []
    for seed in range(20):
        trial = bucy.catalog.terpolymer_experiment(jax.random.key(seed))
        result = identify(trial)
        assert result.converged
        scores += [lo <= trial.truth[name] <= hi for name, (lo, hi) in result.intervals.items()]
        errors += [(result.params[n] - trial.truth[n]) / sd for n, sd in result.stderr.items()]
    # benchmarks/intervals.py runs 200 experiments. For 20, this is three standard errors.
    assert np.mean(scores) >= 0.9
    # Intervals that are too wide cover too, so the errors must also be of the size claimed.
    assert 0.8 < np.sqrt(np.mean(np.square(errors))) < 1.2


def test_at_the_papers_noise_the_constants_are_poorly_determined():
    feeds = bucy.Inputs(np.arange(20), np.ones((20, 4)))
    truth = dict.fromkeys(bucy.catalog.terpolymer().params, 1.0)
    trial = bucy.catalog.terpolymer_experiment(jax.random.key(0), 1000, 1.0, 1.0, feeds, truth)
    result = identify(trial)
    assert result.converged and "Poorly determined" in str(result)
    table = result.to_pandas()
    relative = table.stderr / table.estimate
    assert relative.median() > 0.5
    assert all(name in " ".join(result.notes) for name in relative.index[relative > 0.5])
    assert str(result).count("[") == (relative <= 1).sum() < 12
