"""`fit_each` against a loop of `fit`, and against SciPy."""

import functools

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.decay import T, curve, decay, least_squares, record
from support.processes import run_on_devices

import bucy
from bucy.inference.batch import job

FLT = decay()


def stacked(records):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *records)


@functools.cache
def batch():
    return stacked([record(seed, k=0.6 + 0.2 * seed) for seed in range(8)])


@functools.cache
def fitted():
    return bucy.fit_each(FLT, batch())


@pytest.fixture
def alone(monkeypatch):
    """The records that were left to a plain `fit`."""
    seen = []
    monkeypatch.setattr(job, "fit", lambda *a, **k: (seen.append(a[1]), bucy.fit(*a, **k))[1])
    return seen


def assert_equals_loop(fits, flt, records, **options):
    assert len(fits) == len(records)
    for index, data in enumerate(records):
        one, own = bucy.fit(flt, data, **options), fits[index]
        assert own.verdicts == one.verdicts and fits.converged[index] == one.converged
        assert len(own.notes) == len(one.notes) and own.observations == one.observations
        errors = np.sqrt(np.diag(one.cov))
        sure = np.array(list(one.verdicts.values())) == "determined"
        assert (np.abs(fits.estimates[index] - one.estimates) < 0.01 * errors)[sure].all()
        np.testing.assert_allclose(fits.errors[index], errors, rtol=0.01)
        np.testing.assert_array_equal(own.estimates, fits.estimates[index])
        assert fits.log_likelihood[index] == pytest.approx(one.log_likelihood, abs=1e-3)
        assert own.log_likelihood == fits.log_likelihood[index]


def test_it_equals_a_loop_of_fit():
    assert_equals_loop(fitted(), FLT, batch())


def test_it_equals_least_squares():
    fits = fitted()
    for index, data in enumerate(batch()):
        formula = lambda k, x0: x0 * np.exp(-k * T)
        best, errors = least_squares(formula, [1, 1], data.y[:, 0], fits.params["sd"][index])
        found = [fits.params[name][index] for name in ("k", "x0")]
        assert (np.abs(found - best) < 0.01 * errors).all()
        assert fits.stderr["k"][index] == pytest.approx(errors[0], rel=0.05)


def test_the_arrays_agree_with_each_result():
    fits = fitted()
    last, table = fits[-1], fits.to_pandas()
    assert isinstance(last, bucy.FitResult) and len(list(fits)) == 8
    for name in last.params:
        assert fits.params[name][7] == pytest.approx(last.params[name])
        assert [end[7] for end in fits.intervals[name]] == pytest.approx(last.intervals[name])
        assert table.loc[(7, name), "stderr"] == pytest.approx(last.stderr[name])
    assert float(last.filter.log_likelihood(batch()[7])) == pytest.approx(last.log_likelihood)
    assert last.profile("k")["k"].interval == pytest.approx(last.intervals["k"], rel=0.02)
    assert "8 of 8 fits converged" in repr(fits) and "<table>" in fits._repr_html_()
    copy = cloudpickle.loads(cloudpickle.dumps(fits))
    np.testing.assert_array_equal(copy[3].estimates, fits.estimates[3])
    with pytest.raises(IndexError, match="8 fits"):
        fits[8]


def test_a_bad_record_spoils_no_other(alone):
    spoiled = jax.tree.map(np.copy, batch())
    spoiled.y[0], spoiled.y[2, 4], spoiled.t[5], spoiled.t[6] = np.nan, np.inf, T[::-1], T - 1
    with pytest.warns(bucy.ConvergenceWarning, match="4 of 8.*record 0.*missing") as caught:
        fits = bucy.fit_each(FLT, spoiled)
    good, bad = [1, 3, 4, 7], [0, 2, 5, 6]
    assert len(caught) == 1 and len(alone) == 4
    assert np.flatnonzero(fits.converged).tolist() == good
    np.testing.assert_array_equal(fits.estimates[good], fitted().estimates[good])
    assert np.isnan(fits.params["k"][bad]).all() and np.isnan(fits.intervals["k"][0][bad]).all()
    assert "before the prior" in fits[6].message and not fits[6].converged
    assert "before the prior" in repr(fits[6])
    with pytest.raises(bucy.FilterError, match="no fit"):
        _ = fits[6].filter


def test_a_fit_that_does_not_converge_says_why():
    with pytest.warns(bucy.ConvergenceWarning, match="max_steps=1"):
        fits = bucy.fit_each(FLT, batch(), max_steps=1)
    assert not fits.converged.any() and np.isnan(fits.stderr["k"]).all()
    assert np.isfinite(fits.params["k"]).all() and "0 of 8" in repr(fits)


def test_ctrl_c_keeps_the_finished_chunks(monkeypatch):
    run, calls = job.Stages.run, []

    def interrupted(*arguments):
        if calls:
            raise KeyboardInterrupt
        return calls.append(1) or run(*arguments)

    monkeypatch.setattr(job.Stages, "run", interrupted)
    with pytest.warns(bucy.ConvergenceWarning, match="interrupted"):
        fits = bucy.fit_each(FLT, batch(), chunk=5)
    assert fits.converged.tolist() == [True] * 5 + [False] * 3 and fits[7].interrupted


def test_the_chunks_change_nothing_and_progress_is_shown(capsys):
    fits = bucy.fit_each(FLT, batch(), chunk=5, progress=True)
    np.testing.assert_array_equal(fits.estimates, fitted().estimates)
    assert "fit_each" in capsys.readouterr().err


def test_mistakes_are_named():
    with pytest.raises(bucy.DataError, match=r"bucy\.fit_each\(flt, batch\)"):
        bucy.fit(FLT, batch())
    with pytest.raises(bucy.OptionError, match="fit_each"):
        jax.vmap(lambda data: bucy.fit(FLT, data))(batch())
    twice = jax.tree.map(lambda leaf: leaf[None], batch())
    mixed = [bucy.Experiment(record(), {"k": 1.0}), record()]
    wide = stacked([bucy.Samples(T, np.ones((25, 2)))] * 2)
    for data, words in [
        (record(), "one record"),
        (twice, "Merge them"),
        (batch()[:0], "empty"),
        ([batch()], "itself a batch"),
        (mixed, "same parameters"),
        (np.ones((3, 25)), "must be Samples"),
        (wide, "sensor has shape"),
        ([record(), wide[0]], "Experiment 1: The sensor has shape"),
    ]:
        with pytest.raises(bucy.DataError, match=words):
            bucy.fit_each(FLT, data)
    with pytest.raises(bucy.OptionError, match="must be a filter"):
        bucy.fit_each(FLT.model, batch())
    with pytest.raises(bucy.OptionError, match="chunk"):
        bucy.fit_each(FLT, batch(), chunk=0)


@pytest.mark.slow
def test_experiments_of_any_lengths_with_priors_and_starts():
    records = [
        bucy.Experiment(record(n, np.linspace(0, 3, 10 + 3 * n), x0=1.0 + n), {"x0": 1.0 + n})
        for n in range(3)
    ]
    options = {"priors": {"k": bucy.LogNormal(0.0, 0.1)}, "starts": 3}
    fits = bucy.fit_each(FLT, records, **options)
    assert fits.labels == ["k", "sd"]
    assert_equals_loop(fits, FLT, records, **options)


@pytest.mark.slow
def test_an_experiment_may_hold_a_batch():
    fits = bucy.fit_each(FLT, bucy.Experiment(batch(), {"k": 0.6 + 0.2 * np.arange(8), "sd": 0.05}))
    for index, data in enumerate(batch()):
        shape = np.exp(-(0.6 + 0.2 * index) * T)
        assert fits.params["x0"][index] == pytest.approx(shape @ data.y[:, 0] / (shape @ shape))


@pytest.mark.slow
@pytest.mark.parametrize("is_ode", [True, False])
def test_bounds_ridges_and_false_optima_stay_in_the_lanes(is_ode, alone):
    def formula(t, p):
        return p["a"] * p["b"] * jnp.sin(p["w"] * t) + p["c"][0] * t + p["c"][1]

    params = {"a": 1.0, "b": 1.0, "w": 1.5, "c": bucy.positive([0.1, 0.1])}
    flt, t = curve(formula, params, is_ode=is_ode), np.linspace(0, 12, 60)
    noise = 0.1 * np.random.default_rng(1).standard_normal((6, 60))
    records = [bucy.Samples(t, 2 * np.sin((1.4 + 0.15 * n) * t) + 0.3 + noise[n]) for n in range(6)]
    fits = bucy.fit_each(flt, records)
    assert "on its bound" in fits.verdicts["c[0]"] and "a·b" in fits[0].notes[0]
    assert fits.params["c"].shape == (6, 2) and not alone
    assert_equals_loop(fits, flt, records)


@pytest.mark.slow
def test_a_start_that_fails_is_moved(alone):
    flt = curve(lambda t, p: jnp.sqrt(p["a"] - 1.1) * t, {"a": 1.0})
    records = [bucy.Samples(T[1:], slope * T[1:]) for slope in (1.0, 2.0)]
    fits = bucy.fit_each(flt, records)
    assert fits.params["a"] == pytest.approx([2.1, 5.1], rel=1e-4) and not alone
    assert "was moved" in fits[1].notes[-1]


@pytest.mark.slow
def test_a_stiff_record_gets_the_stiff_solver(alone):
    model = bucy.Model(
        lambda t, x, u, p: jnp.array([-p["k"] * x[0], p["fast"] * (x[0] - x[1])]),
        sensor=lambda t, x, u, p: x[:1],
        noise=0.05,
        prior=bucy.Gaussian([2.0, 0.0], 0.0),
        params={"k": bucy.positive(0.5), "fast": 1.0},
    )
    records = [bucy.Experiment(record(), {"fast": fast}) for fast in (1.0, 1e9, 2.0)]
    fits = bucy.fit_each(bucy.ExtendedFilter(model), records)
    best, _ = least_squares(lambda k: 2 * np.exp(-k * T), [1], record().y[:, 0], 0.05)
    assert fits.params["k"] == pytest.approx(np.repeat(best, 3), rel=1e-5) and not alone


@pytest.mark.slow
def test_doses_and_other_distributions(alone):
    flt = bucy.ExtendedFilter(FLT.model.replace(distribution="loglaplace"))
    truth, doses = flt.model.with_params({"k": 1.0, "sd": 0.1}), bucy.Doses([1.0], [2.0])
    keys = jax.random.split(jax.random.key(0), 5)
    runs = jax.vmap(lambda key: bucy.simulate(truth, T, key=key, doses=doses))(keys)
    spoiled = jax.tree.map(np.array, runs.data)
    spoiled.y[3, 4], spoiled.doses.t[4] = -1, -1
    with pytest.warns(bucy.ConvergenceWarning, match="3 of 5"):
        fits = bucy.fit_each(flt, spoiled)
    assert "row 4" in fits[3].message and "before the run starts" in fits[4].message
    assert len(alone) <= 1
    assert_equals_loop(bucy.fit_each(flt, runs), flt, runs.data)


@pytest.mark.slow
def test_float32_on_xla(float32):
    flt, records = decay(backend="xla"), [record(seed) for seed in range(3)]
    assert_equals_loop(bucy.fit_each(flt, records), flt, records)


@pytest.mark.slow
def test_a_mesh_shares_the_records():
    shown = run_on_devices(
        """
t = np.linspace(0, 1, 9)
y = np.arange(1, 8)[:, None] * t + 0.1 * np.random.default_rng(0).standard_normal((7, 9))
model = bucy.Model(lambda t, x, u, p: p["v"] + 0 * x, noise=0.1, prior=bucy.Gaussian(0.0, 0.0),
                   params={"v": 1.0})
batch = jax.vmap(lambda y: bucy.Samples(t, y))(y)
fits = bucy.fit_each(bucy.ExtendedFilter(model), batch, mesh=mesh)
print(np.abs(fits.params["v"] - y @ t / (t @ t)).max())
""",
        3,
    )
    assert float(shown) < 1e-6
