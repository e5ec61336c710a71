"""Files that release 0.1.0 wrote still load, and go on to the results that it gave."""

import contextlib
import shutil

import equinox as eqx
import jax
import numpy as np
import pytest
from support import released
from support.released import FOLDER, MODELS, RUNS, STORED_ROWS, STORED_RUNS, STUDIES

import bucy
from bucy.studies import runner


@pytest.mark.parametrize("name", MODELS)
def test_an_online_state_is_resumed(name):
    online = bucy.Online.load(FOLDER / f"online_{name}.json", released.default_filter(name))
    end = online.extend(released.rows(STORED_ROWS))
    for label, expected in released.results()[f"online_{name}"].items():
        np.testing.assert_allclose(getattr(end, label), expected, rtol=1e-5, err_msg=label)


def test_filters_are_restored_from_their_leaves():
    restored = eqx.tree_deserialise_leaves(FOLDER / "filters.eqx", released.filters(scale=2.0))
    for name, flt in released.filters().items():
        numbers = (jax.tree.leaves(eqx.filter(f, eqx.is_array_like)) for f in (restored[name], flt))
        for found, expected in zip(*numbers, strict=True):
            np.testing.assert_array_equal(found, expected, name)
    for name in MODELS:
        expected = released.results()[f"online_{name}"]["log_likelihood"]
        assert restored[name].log_likelihood(released.RECORD) == pytest.approx(expected, rel=1e-5)


def test_noise_that_is_restored_into_a_noise_free_filter_counts(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "sde.eqx", released.default_filter("sde"))
    restored = eqx.tree_deserialise_leaves(tmp_path / "sde.eqx", released.default_filter("ode"))
    expected = released.results()["online_sde"]["log_likelihood"]
    assert restored.log_likelihood(released.RECORD) == pytest.approx(expected, rel=1e-5)


def test_a_saved_fit_is_loaded():
    loaded = bucy.load_fit(FOLDER / "fit.json", released.default_filter("ode"))
    value = loaded.filter.log_likelihood(released.RECORD)
    assert value == pytest.approx(loaded.log_likelihood, rel=1e-5)
    assert loaded.converged and "k2" in str(loaded)


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_a_checkpoint_is_resumed(name, tmp_path, monkeypatch):
    path, expected = (
        shutil.copy(FOLDER / f"study_{name}.npz", tmp_path),
        released.results()[f"study_{name}"],
    )
    firsts, real = [], runner.sum_on_devices
    watched = lambda job, index, *rest: firsts.append(index.flat[0]) or real(job, index, *rest)
    monkeypatch.setattr(runner, "sum_on_devices", watched)
    with pytest.warns(match="midpoint") if name == "increments" else contextlib.nullcontext():
        study = released.study(name, RUNS, checkpoint=path)
    assert set(firsts) == {0, STORED_RUNS}
    assert study.measured["score"] == pytest.approx(expected["score"], rel=1e-5)
    for label, errors in expected["mean_mse"].items():
        # With no noise, the right filter's error is only the solvers' own.
        np.testing.assert_allclose(study.mean_mse[label], errors, rtol=1e-4, atol=1e-13)


@pytest.mark.slow
def test_the_checkpoint_of_an_ode_still_tells_an_edited_drift(tmp_path, monkeypatch):
    path, drift = shutil.copy(FOLDER / "study_ode.npz", tmp_path), released.series_reaction
    monkeypatch.setitem(MODELS, "ode", MODELS["ode"].replace(drift=lambda *a: 1.01 * drift(*a)))
    with pytest.raises(bucy.DataError, match="a function changed"):
        released.study("ode", RUNS, checkpoint=path)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_naming_the_old_scheme_resumes_increments_in_silence(tmp_path, monkeypatch):
    path, flt = (
        shutil.copy(FOLDER / "study_increments.npz", tmp_path),
        released.default_filter("sde"),
    )
    monkeypatch.setattr(released, "default_filter", lambda _: flt.replace(scheme="midpoint"))
    expected = released.results()["study_increments"]["score"]
    assert released.study("increments", RUNS, checkpoint=path).measured["score"] == pytest.approx(
        expected
    )
