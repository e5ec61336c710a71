"""`plot_fit` draws what `predict` gives, and every plot draws in the user's axes."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import bucy

T = np.arange(1.0, 9.0)


@functools.cache
def fitted():
    """A dose of 2 at t = 3 and one of 1 at t = 0, in two experiments that differ in their rates."""
    model = bucy.Model(
        drift=lambda t, x, u, p: -p["k"] * x,
        sensor=lambda t, x, u, p: jnp.array([2.5 * x[0], x[0] ** 2]),
        noise=0.05,
        prior=bucy.Gaussian(1.0, 0.0),
        t0=0.0,
        params={"k": bucy.positive(1.0)},
        outputs=["$a$", "_b"],
    )
    data = []
    for seed, k in enumerate((0.3, 0.6)):
        y = np.column_stack([2.5 * curve(T, k), curve(T, k) ** 2])
        y += 0.05 * np.random.default_rng(seed).normal(size=y.shape)
        record = bucy.Samples(T, y, doses=bucy.Doses(3.0, 2.0))
        data.append(bucy.Experiment(record, name=f"run {seed}"))
    return bucy.fit(bucy.ExtendedFilter(model), data, per_experiment=["k"]), data


def curve(t, k):
    return np.exp(-k * t) + 2 * (t >= 3) * np.exp(-k * (t - 3))


def labels(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_one_experiment_has_its_curve_its_bands_and_its_dose():
    result, data = fitted()
    figure = bucy.plot_fit(result, data[1])
    assert labels(figure) == [
        "data",
        "fitted curve",
        "95% band with parameter uncertainty",
        "95% band of a new reading",
        "dose",
    ]
    panel = figure.axes[0]
    t, y = next(each for each in panel.lines if each.get_label() == "fitted curve").get_data()
    np.testing.assert_allclose(y, 2.5 * curve(t, result.params["k"][1]), rtol=1e-5)
    # The curve starts with the prior, and jumps at the dose.
    assert t[0] == 0 and np.diff(t)[np.argmax(np.diff(y))] < 1e-12
    corners = panel.collections[0].get_paths()[0].vertices
    ends = np.ravel([end[T == 5, 0] for end in bucy.predict(result, data[1]).confidence()])
    np.testing.assert_allclose(np.unique(corners[corners[:, 0] == 5, 1].round(9)), ends, rtol=1e-5)
    assert [each.get_ylabel() for each in figure.axes] == [r"\$a\$", " _b"]


def test_an_infinite_band_is_hatched():
    result, data = fitted()
    estimate = bucy.smooth(result, data[0])
    cov = jnp.where(T[:, None, None] > 5, jnp.inf, estimate.cov)
    (panel,) = bucy.plot_estimate(eqx.tree_at(lambda each: each.cov, estimate, cov)).axes
    (hatched,) = (each for each in panel.collections if each.get_label() == "not determined")
    assert set(hatched.get_paths()[0].vertices[:, 0]) == {6, 7, 8}


def test_several_experiments_share_panels_or_have_their_own():
    result, data = fitted()
    shared = bucy.plot_fit(result, data)
    assert len(shared.axes) == 2 and labels(shared)[:2] == ["run 0", "run 1"]
    apart = bucy.plot_fit(result, data, separate=True, outputs="_b", level=None, log=True)
    assert [each.get_title("left") for each in apart.axes] == ["run 0", "run 1"]
    assert apart.axes[0].get_yscale() == "log" and not apart.axes[0].collections


def test_a_legend_says_that_a_filters_band_leaves_the_parameters_out():
    result, data = fitted()
    estimates = {"fit": bucy.smooth(result, data[0]), "filter": result.filters[0](data[0].data)}
    assert set(labels(bucy.plot_estimate(estimates))) == {
        "fit",
        "filter",
        "95% band with parameter uncertainty",
        "95% band at known parameters",
    }


@pytest.mark.slow
def test_every_plot_draws_in_the_users_axes():
    result, data = fitted()
    plots = [
        (2, lambda ax: bucy.plot_fit(result, data, ax=ax)),
        (1, lambda ax: bucy.plot_estimate(bucy.smooth(result, data[0]), ax=ax)),
        (1, lambda ax: bucy.plot_parameters(result, ax=ax)),
        (1, lambda ax: bucy.plot_correlations(result, ax=ax)),
        (2, lambda ax: bucy.plot_profiles(result.profile(), ax=ax)),
        (4, lambda ax: bucy.plot_diagnostics(bucy.diagnose(result.filters[0], data[0]), ax=ax)),
    ]
    for count, plot in plots:
        figure = Figure()
        axes = figure.subfigures(2)[0].subplots(count)
        assert plot(axes) is figure and not figure.legends
        assert all(panel.has_data() for panel in np.ravel(axes))
        with pytest.raises(bucy.OptionError, match=f"each of the {count} panels"):
            plot(Figure().subplots(count + 1))
