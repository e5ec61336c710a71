"""Browne's problem, against values from separate NumPy implementations."""

import itertools
import json
import types

import diffrax
import jax
import numpy as np
import pytest
from support.command import run

import bucy
from bucy.catalog.browne import experiment
from bucy.catalog.browne.experiment import browne_filters, browne_run, record_for, sampled_telegraph

T = 0.001 * np.arange(301)
EULER = {"solver": diffrax.Euler(), "dt": 0.001}
# From 10,000 runs, for the filter's rho = 0.01, 0.1 and 0.2.
RMS_AT_270 = {
    "A1": (0.0394, 0.0401, 0.0422),
    "A1s": (0.0903, 0.0639, 0.0465),
    "A2": (0.0396, 0.0403, 0.0425),
    "A3": (0.0387, 0.0394, 0.0416),
}
RMS = {
    "A1": (0.0438, 0.0439, 0.0446),
    "A1s": (0.0854, 0.0568, 0.0464),
    "A2": (0.0440, 0.0440, 0.0448),
    "A3": (0.0424, 0.0426, 0.0438),
}
LOST = {
    "A1": (0.061, 0.013, 0.0036),
    "A1s": (0.997, 0.102, 0.0026),
    "A2": (0.060, 0.013, 0.0036),
    "A3": (0.041, 0.0057, 0.0021),
}


@pytest.mark.parametrize(
    ("name", "expected"), [("A1", 0.04692695), ("A2", 0.04784287), ("A3", 0.04383867)]
)
def test_the_last_mean_on_a_sinusoid(name, expected):
    flt = browne_filters()[name].replace(backend="native")
    estimate = flt(record_for(flt, bucy.Samples(T, 0.1 * np.sin(np.arange(301) / 20))))
    assert estimate.mean[-1, 0] == pytest.approx(expected, abs=1e-8)


def test_forced_switches():
    truth = browne_run(jax.random.key(0))
    assert truth.backend == "native"
    np.testing.assert_array_equal(np.flatnonzero(np.diff(truth.mode)) + 1, [50, 150, 250])
    with pytest.raises(bucy.DataError, match=r"\(2,\).*\(1,\)"):
        bucy.Schedule([0.0, 1.0], ["up"])
    with pytest.raises(bucy.ModelError, match="'left'.*up, down"):
        bucy.Schedule([0.0], ["left"]).indices(sampled_telegraph())


@pytest.mark.slow
def test_the_table():
    runs = 10_000
    study = bucy.catalog.browne_study(jax.random.key(0), runs, rhos=(0.01, 0.1, 0.2))
    for name, scores in study.scores.items():
        lost = np.array(LOST[name])
        for value, stderr, expected in (
            (scores.rms.value[:, 270], scores.rms.stderr[:, 270], RMS_AT_270[name]),
            (*scores.overall_rms, RMS[name]),
            (scores.lost.value, np.sqrt(lost * (1 - lost) / runs), lost),
        ):
            # Both studies have this standard error.
            np.testing.assert_array_less(abs(value - expected), 3 * np.sqrt(2) * stderr, name)
        assert not scores.failed.any()


@pytest.mark.slow
def test_the_excess_over_the_optimum_under_random_switching():
    model, filters = sampled_telegraph(), browne_filters()
    grid = bucy.GridFilter(model, bounds=(-0.55, 0.55), points=221, solver=diffrax.Heun(), dt=0.001)

    def measure(truth, estimates):
        # The optimum's error is orthogonal to every estimate, which leaves only these terms.
        best = grid(record_for(grid, truth.data), throw=False)
        means = {n: f(record_for(f, truth.data), throw=False).mean for n, f in filters.items()}
        gaps = {name: ((mean - best.mean)[1:] ** 2).mean() for name, mean in means.items()}
        return gaps | {"optimum": best.cov[1:].mean()}

    del filters["A1s"]
    options = {"runs": 1000, "key": jax.random.key(1), "measure": measure} | EULER
    study = bucy.monte_carlo({"A1": filters["A1"]}, model, T, **options)
    optimum, stderr = study.measured["optimum"], study.measured_stderr
    assert not any(study.unmeasured.values())
    for name, excess in (("A1", 0.0038), ("A2", 0.0042), ("A3", 0.028)):
        assert abs(study.measured[name] - excess * optimum) < 3 * stderr[name]
    assert abs(optimum - 0.04383**2) < 3 * np.hypot(stderr["optimum"], 2 * 0.04383 * 0.00004)


def coarse_records(step, steps, runs=200):
    model = bucy.catalog.telegraph(prior=bucy.Gaussian(0.0, 0.0))
    t = step * np.arange(steps + 1)
    one = lambda key: bucy.simulate(
        model, t, key=key, kind="increments", solver=diffrax.Heun(), dt=step
    )
    return model, jax.vmap(one)(jax.random.split(jax.random.key(0), runs))


@pytest.mark.slow
def test_long_steps():
    model, truth = coarse_records(0.05, 300)
    for kind in (bucy.IMMFilter, bucy.SwitchingMomentFilter):
        estimate = jax.vmap(kind(model))(truth.data)
        assert np.sqrt(np.mean((estimate.mean - truth.x) ** 2)) < 0.06

    model, truth = coarse_records(0.02, 15)
    flt = bucy.SwitchingMomentFilter(model, scheme="sde", solver=diffrax.Euler(), dt=0.02)
    estimate = jax.vmap(lambda data: flt(data, throw=False))(truth.data)
    failed = np.asarray(estimate.status != 0)
    assert 0.2 < failed.mean() < 1
    assert np.abs(estimate.mean - truth.x)[~failed].max() < 0.5
    with pytest.raises(bucy.FilterError, match=r'between t = .*unstable.*"split", or IMMFilter'):
        flt(jax.tree.map(lambda leaf: leaf[failed.argmax()], truth.data))


@pytest.mark.slow
def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The study reads the clock before and after each of A1, A1s, A2 and A3.
    readings = itertools.accumulate(itertools.cycle([7, 4, 7, 3, 7, 5, 7, 2]))
    monkeypatch.setattr(experiment, "time", types.SimpleNamespace(process_time=readings.__next__))
    report = json.loads(run("reproduce", "browne", "--runs", 64, "--json").stdout)
    assert report["filters"]["A1s"]["percent_lost"][0] > 90
    assert report["filters"]["A1"]["rms"][9] == pytest.approx(0.0439, rel=0.15)
    costs = [row["relative_cost"] for row in report["filters"].values()]
    assert costs == pytest.approx([1, 0.75, 1.25, 0.5])
    assert [claim["measured"] for claim in report["claims"][-2:]] == ["A3, A1s, A1, A2", "0.50"]
    assert (tmp_path / "browne.png").stat().st_size > 10_000
    text = run("reproduce", "browne", "--runs", 64).stdout
    assert "Tracks that A1s loses" in text and "RMS at step 270" in text
