import concurrent.futures
import copy
import multiprocessing
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.studies import FILTERS, KEY, MODEL, RIGHT, STEPS, T, figures, study

import bucy
from bucy import limits
from bucy.common import memory
from bucy.studies import chunks, metrics, montecarlo
from bucy.studies.running_moments import Sums, joined, merged
from bucy.studies.track_loss import TrackLoss


def by_hand(flt, model=MODEL, runs=150):
    def one(run):
        truth = bucy.simulate(model, T, key=jax.random.fold_in(KEY, run), throw=False, **STEPS)
        estimate = flt(truth.data, throw=False)
        return (estimate.mean - truth.x)[:, 0], estimate.cov[:, 0, 0], estimate.log_likelihood

    return map(np.asarray, jax.vmap(one)(jnp.arange(runs)))


def assert_summarises(mean, stderr, values):
    np.testing.assert_allclose(np.squeeze(mean), values.mean(axis=0), rtol=1e-9)
    spread = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    np.testing.assert_allclose(np.squeeze(stderr), spread, rtol=1e-9)


def test_every_figure_equals_that_from_the_runs_themselves():
    result, averages = study(), {}
    for name, flt in FILTERS.items():
        error, variance, score = by_hand(flt)
        averages[name] = (error**2).mean(axis=1)
        assert result.mse[name].shape == (len(T), 1)
        assert_summarises(result.mse[name], result.mse_stderr[name], error**2)
        assert_summarises(result.bias[name], result.bias_stderr[name], error)
        assert_summarises(result.nees[name], result.nees_stderr[name], error**2 / variance)
        assert_summarises(result.mean_mse[name], result.mean_mse_stderr[name], averages[name])
        astray = np.abs(error) > 3.2905 * np.sqrt(variance)
        lost = sum("11111" in "".join(map(str, row)) for row in astray.astype(int))
        assert (result.lost[name], result.diverged[name]) == (lost, 0)
        if name == "right":
            assert_summarises(result.measured["score"], result.measured_stderr["score"], score)
    assert result.lost["bold"] > result.lost["right"]
    assert_summarises(*result.difference("bold", "right"), averages["bold"] - averages["right"])


def test_the_kalman_filter_is_consistent_and_its_error_is_the_riccati_equation_s():
    result, variance, expected = study(runs=6400), 1.0, []
    for _ in T:
        variance = 1 / (1 / variance + 4)
        expected.append(variance)
        variance = 0.5 + (variance - 0.5) * np.exp(-0.5)
    assert (abs(result.mse["right"][:, 0] - expected) < 4 * result.mse_stderr["right"][:, 0]).all()
    assert (abs(result.nees["right"] - 1) < 4 * result.nees_stderr["right"]).all()
    np.testing.assert_allclose(result.variance["right"][:, 0], expected, rtol=1e-3)


def test_the_chunk_size_changes_nothing():
    np.testing.assert_allclose(figures(study(chunk=7)), figures(study()), rtol=1e-11)


def test_diverged_runs_are_counted_and_announced():
    wild = RIGHT.with_params({"c": 8.0})
    with pytest.warns(bucy.DivergenceWarning, match="'bold' diverged in"):
        result = study({"right": RIGHT, "bold": wild})
    error, _, score = by_hand(wild)
    fine = np.isfinite(score)
    assert 0 < result.diverged["bold"] == (~fine).sum() < 150
    assert result.first_diverged == {"right": None, "bold": np.argmin(fine)}
    assert result.lost["bold"] >= result.diverged["bold"]
    assert_summarises(result.bias["bold"], result.bias_stderr["bold"], error[fine])
    np.testing.assert_array_equal(result.mse["right"], study().mse["right"])
    # As the warning advises.
    key = jax.random.fold_in(KEY, result.first_diverged["bold"])
    with pytest.raises(bucy.FilterError, match="failed between"):
        wild(bucy.simulate(MODEL, T, key=key, **STEPS).data)


def test_a_failed_simulation_is_not_blamed_on_a_filter():
    wild = MODEL.with_params({"c": 0.5})
    with pytest.warns(bucy.DivergenceWarning, match="the simulation failed in"):
        result = study(model=wild)
    error, *_ = by_hand(RIGHT, wild)
    assert 0 < result.failed == np.isnan(error[:, -1]).sum()
    assert "simulation failed" in str(result)
    with pytest.raises(bucy.FilterError, match="The simulation failed between"):
        study(model=MODEL.with_params({"c": 1e3}))


def test_nees_and_track_loss_in_several_dimensions():
    rng = np.random.default_rng(0)
    roots, error = rng.normal(size=(5, 9, 3, 3)), 0.01 * rng.normal(size=(5, 9, 3))
    roots[1, :, :, 2] = 0
    error[1] = 0.01 * roots[1, :, :, 0]
    cov = roots @ roots.mT
    error[2, 2:5, 1] = error[3, [1, 2, 4], 1] = error[3, 3, 0] = 100
    yes, outcome = np.ones(5, bool), metrics.Outcome(error, cov, np.ones(5, bool))
    rest = ({}, np.arange(5), yes, TrackLoss(3, 3))
    score = jax.jit(lambda: metrics.metrics_of(0 * error, yes, [outcome], *rest))
    (errors,) = score().filters
    nees = np.einsum("rti,rtij,rtj->t", error, np.linalg.pinv(cov, 1e-12), error)
    np.testing.assert_allclose(errors.nees.total, nees, rtol=1e-8)
    assert (errors.lost.runs, errors.lost.first) == (1, 2)


def test_float32_sums_keep_their_digits_in_any_units(float32):
    values = np.random.default_rng(0).normal([0, 0, 1e4], 1, (200, 3)) * [1e-25, 1e25, 1]
    halves = [jax.jit(Sums.of)(half, np.ones(100, bool)) for half in np.split(values, 2)]
    sums = merged(None, jax.jit(joined)(*halves))
    np.testing.assert_allclose(sums.mean, values.mean(axis=0), rtol=1e-4)
    np.testing.assert_allclose(sums.stderr, values.std(axis=0, ddof=1) / 200**0.5, rtol=1e-3)


def test_states_are_matched_by_name():
    two = {"states": ("b", "a"), "mean": np.array([[1.0, 2.0]]), "cov": np.diag([3.0, 4.0])[None]}
    estimate = bucy.Estimate(t=0, log_likelihood=0, status=0, failed_between=0, backend="", **two)
    truth = lambda *names: bucy.Simulation(0, np.zeros((1, 1)), None, None, 0, 0, "", names, (), ())
    outcome = chunks._outcome("f", truth("a"), estimate)
    assert (outcome.mean.item(), outcome.cov.item()) == (2, 4)
    with pytest.raises(bucy.ModelError, match="'f' estimates 2 states"):
        chunks._outcome("f", truth("c"), estimate)


def test_tables_hold_the_results_and_keep_names_as_text():
    result = study()
    table = result.to_pandas().set_index(["filter", "t", "state"])
    assert table.loc[("bold", 1.0, "x"), "mse"] == result.mse["bold"][4, 0]
    assert table.loc[("bold", 1.0, "x"), "nees"] == result.nees["bold"][4]
    assert list(result.summary()["lost"]) == list(result.lost.values())
    marked = bucy.Study(**(vars(result) | {"states": ("<b>",)}))
    assert "&lt;b&gt;" in marked._repr_html_() and "<b>" in str(marked)


def test_progress_goes_to_standard_error(capsys):
    study(progress=True)
    printed = capsys.readouterr()
    assert "/150" in printed.err and not printed.out


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"filters": RIGHT}, bucy.OptionError, "dict of names"),
        ({"filters": {"f": MODEL}}, bucy.OptionError, "'f' to a Model"),
        ({"runs": 0}, bucy.OptionError, "runs"),
        ({"runs": 1e4}, bucy.OptionError, "positive integer"),
        ({"runs": limits.MAX_RUNS + 1}, bucy.LimitError, "limit"),
        ({"runs": 10**9, "chunk": 10**9}, bucy.LimitError, "smaller chunk"),
        ({"key": 0}, bucy.OptionError, "jax.random.key"),
        ({"mesh": jax.devices()}, bucy.OptionError, "Mesh"),
        ({"track_loss": 3}, bucy.OptionError, "pair"),
        ({"filters": {"f": RIGHT.replace(model=MODEL.replace(t0=1))}}, bucy.DataError, "t0"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        study(**options)


@pytest.mark.slow
def test_float32_with_error_controlled_steps(float32):
    flt = bucy.KalmanFilter(bucy.Model(lambda t, x, u, p: -x, 1.0, None, 0.5, bucy.Gaussian(0, 1)))
    result = bucy.monte_carlo({"f": flt}, flt.model, T / 10, runs=4000, key=KEY, kind="increments")
    assert (abs(result.nees["f"] - 1) < 4 * result.nees_stderr["f"]).all()


@pytest.mark.slow
def test_a_random_filter_has_its_own_key_in_each_run():
    flt = bucy.ParticleFilter(MODEL.with_params({"sd": 1e6}), key=KEY, particles=16, **STEPS)
    first = lambda truth, estimates: {"mean": estimates["f"].mean[0, 0]}
    result = study({"f": flt}, measure=first)
    assert result.measured_stderr["mean"] > 0.2 / np.sqrt(150)


@pytest.mark.slow
def test_a_chunk_lowers_for_cuda_with_no_call_to_the_host():
    from bucy.simulation.scenario import checked_scenario

    model = bucy.catalog.telegraph()
    options = ("increments", None, None, None, None, None, None, 0.0, 1000, "auto")
    scenario = checked_scenario(model, T, None, *options)
    seed = jax.random.key_data(KEY), jax.random.key_impl(KEY)
    job = chunks.Job(scenario, ("f",), (bucy.IMMFilter(model),), *seed, TrackLoss(3.0, 5), None)
    step = jax.jit(lambda index: jax.tree.leaves(chunks.sum_chunk(job, index, index < 5)))
    text = jax.export.export(step, platforms=["cuda"])(jnp.arange(8)).mlir_module()
    calls = set(re.findall(r"custom_call @([\w.]+)", text))
    assert "stablehlo.while" in text
    assert not [call for call in calls if re.search("callback|cpu|lapack|bucy", call)]


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_study_survives_a_copy(copied):
    # The filters and the measure need not be picklable: a study holds only numbers and names.
    original = study()
    twin = copied(original)
    np.testing.assert_array_equal(figures(twin), figures(original))
    assert str(twin) == str(original)


@pytest.mark.slow
def test_a_study_goes_to_a_spawned_process_and_back():
    original, spawn = study(), multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn) as pool:
        twin, text = (pool.submit(job, original).result() for job in (copy.copy, str))
    np.testing.assert_array_equal(figures(twin), figures(original))
    assert text == str(original)


@pytest.mark.slow
def test_a_smaller_chunk_or_fewer_times_bring_a_study_within_its_memory(monkeypatch):
    run_bytes = []
    real = montecarlo.batching
    monkeypatch.setattr(montecarlo, "batching", lambda *a: run_bytes.append(a[2]) or real(*a))
    whole = figures(study())
    monkeypatch.setattr(memory, "MAX_CHUNK_BYTES", 63 * run_bytes[0])
    with pytest.raises(bucy.LimitError, match="smaller chunk, or fewer times"):
        study()
    np.testing.assert_allclose(figures(study(chunk=7)), whole, rtol=1e-11)
    assert study(t=T[:7]).mse["right"].shape == (7, 1)
