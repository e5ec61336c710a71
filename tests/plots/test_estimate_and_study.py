"""The figures hold the right numbers. Results are made by hand, so nothing is compiled."""

import dataclasses
import io
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import bucy

T = np.arange(4.0)
X = np.column_stack([T, -T])
NAMES = (r"$\cost$", "_b")


def estimate(mean=X, states=NAMES, status=0):
    cov = np.broadcast_to(4 * np.eye(mean.shape[-1]), (*mean.shape, mean.shape[-1]))
    return bucy.Estimate(T, mean, cov, 0.0, status, None, "xla", states)


def study():
    blank = dict.fromkeys(field.name for field in dataclasses.fields(bucy.Study))
    both = lambda values: {"_a": values, "$b$": 4 * values}
    known = {"t": T, "runs": 100, "kind": "samples", "states": NAMES}
    known |= {"mse": both(X**2 + [1, 3]), "mse_stderr": both(0 * X + 0.25)}
    known |= {"bias": both(X), "bias_stderr": both(0 * X), "nees": both(T), "nees_stderr": both(T)}
    return bucy.Study(**(blank | known | {"diverged": {"_a": 0, "$b$": 3}}))


def curves(panel):
    return {line.get_label().strip(): line.get_ydata() for line in panel.lines}


def band(panel, time):
    corners = panel.collections[0].get_paths()[0].vertices
    heights = corners[corners[:, 0] == time, 1]
    return heights.min(), heights.max()


def test_an_estimate_with_its_band_the_truth_and_the_data():
    before = dict(matplotlib.rcParams)
    model = SimpleNamespace(outputs=("_b", "heat"))
    figure = bucy.plot_estimate(estimate(), truth=X + 1, data=bucy.Samples(T, 3 * X), model=model)
    assert [panel.get_ylabel().strip() for panel in figure.axes] == [r"\$\cost\$", "_b", "heat"]
    drawn = curves(figure.axes[1])
    np.testing.assert_array_equal(
        [drawn[k] for k in ("estimate", "truth", "data")], [-T, 1 - T, 3 * T]
    )
    assert band(figure.axes[0], 1) == pytest.approx((1 - 2 * 1.959964, 1 + 2 * 1.959964))
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert dict(matplotlib.rcParams) == before


def test_several_estimates_one_state_and_increments():
    estimates = {"a": estimate(), "b": estimate(2 * X, status=1)}
    data = bucy.Increments(2 * T, [2.0, 4.0, 600.0])
    figure = bucy.plot_estimate(
        estimates, data=data, model=SimpleNamespace(outputs=["_b"]), states=1
    )
    (panel,) = figure.axes
    np.testing.assert_array_equal(curves(panel)["b (failed)"], -2 * T)
    np.testing.assert_array_equal(curves(panel)["data, dy/dt"], [1, 2, 300])
    assert panel.get_ylim()[1] < 10


def test_data_without_names_ask_for_the_model():
    with pytest.warns(UserWarning, match="model="):
        figure = bucy.plot_estimate(estimate(), data=bucy.Samples(T, T))
    assert figure.axes[2].get_ylabel() == "y0"


def test_a_long_legend_stays_inside_the_figure():
    figure = bucy.plot_study(study(), bounds={f"a bound with a long name, {i}": X for i in "abc"})
    (legend,) = figure.legends
    assert legend.get_window_extent().width <= figure.bbox.width


def test_a_study_with_bounds():
    bounds = SimpleNamespace(t=T, lower=X**2, upper=X**2 + 16, kind="samples")
    figure = bucy.plot_study(study(), metric="rmse", bounds=bounds, log=True)
    drawn = curves(figure.axes[1])
    np.testing.assert_allclose(drawn["_a"], np.sqrt(T**2 + 3))
    np.testing.assert_allclose(drawn["upper bound"], np.sqrt(T**2 + 16))
    assert band(figure.axes[1], 1) == pytest.approx(np.sqrt([3.5, 4.5]))
    labels = [text.get_text().strip() for text in figure.legends[0].get_texts()]
    assert labels == ["_a", r"\$b\$ (3 of 100 diverged)", "lower bound", "upper bound"]
    figure.savefig(io.BytesIO())


@pytest.mark.parametrize("metric, expected", [("mse", T**2 + 2), ("bias", 0 * T), ("nees", T)])
def test_a_study_in_given_axes(metric, expected):
    panel = Figure().add_subplot()
    figure = bucy.plot_study(study(), metric=metric, states="mean", filters="_a", ax=panel)
    assert figure is panel.figure
    np.testing.assert_allclose(curves(panel)["_a"], expected)


@pytest.mark.parametrize(
    "draw, message",
    [
        (lambda: bucy.plot_estimate(X), "what a filter returns"),
        (lambda: bucy.plot_estimate(estimate(np.stack([X, X]))), "one run"),
        (lambda: bucy.plot_estimate(estimate(), states="c"), "the states are"),
        (lambda: bucy.plot_estimate(estimate(), truth=X.T), r"\(4, 2\).*\(2, 4\)"),
        (lambda: bucy.plot_estimate(estimate(), level=95), "0.95"),
        (lambda: bucy.plot_estimate(estimate(np.zeros((4, 65)), None)), "at most 64 panels"),
        (lambda: bucy.plot_study(study(), metric="rms"), "rmse"),
        (lambda: bucy.plot_study(study(), filters=["c"]), "the filters are"),
        (lambda: bucy.plot_study(study(), bounds={"b": T}), r"\(4, 2\)"),
        (lambda: bucy.plot_study(study(), bounds=SimpleNamespace(kind="increments")), "nothing"),
    ],
)
def test_bad_arguments_are_named(draw, message):
    with pytest.raises(bucy.BucyError, match=message):
        draw()
