"""An estimate with its band, the truth and the data."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..common.arrays import real_array
from ..data.records import Experiment, Record, Samples
from ..driver.estimate import Estimate
from ..errors import OptionError
from ..inference.prediction.band import Band
from ..inference.prediction.states import FittedEstimate
from ..models.base import AbstractModel, names_or_default
from ..models.model import whole_state
from ..simulation.run import Simulation
from .style import (
    DATA,
    TRUTH,
    Given,
    Style,
    chosen,
    finish,
    line,
    literal,
    panels,
    styled,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Series = tuple[np.ndarray, np.ndarray]


def plot_estimate(
    estimate: Estimate | Mapping[str, Estimate],
    *,
    truth: Simulation | ArrayLike | None = None,
    data: Record | Experiment | None = None,
    model: AbstractModel | None = None,
    states: Sequence[str | int] | str | None = None,
    level: float | None = 0.95,
    ax: Given = None,
) -> "Figure":
    """A panel for each state: its mean in a band, over the truth and the data.

    An output is drawn in the panel of the state of the same name, or else in a panel of its own.
    Increments are drawn as `dy / dt`. The band includes the uncertainty of the parameters only if
    the estimate was made from a fit, and the legend says which.

    Args:
        estimate: An estimate, or a dict of names and estimates to compare.
        truth: A `Simulation`, or the true states at the estimate's times.
        data: A record.
        model: The model, for the names of its outputs. A `Simulation` has them too.
        states: The names or positions of the states to draw. The default is all of them.
        level: The probability within the band of a Gaussian, or None for no band.
        ax: Matplotlib axes to draw in, one for each panel. The legend is then left to you.
    """
    estimates = checked_estimates(estimate)
    first = next(iter(estimates.values()))
    count = first.mean.shape[1]
    names = names_or_default(first.states or getattr(model, "states", None), "x", count)
    indices = chosen(states, names, "states")
    checked_level(level)
    true = None if truth is None else _truth(truth, first)
    beside, apart = ({}, {}) if data is None else _outputs(data, names, model, truth)
    apart = apart if states is None else {}

    is_alone = len(estimates) == 1
    with styled():
        figure, axes = panels(len(indices) + len(apart), ax=ax)
        for panel, index in zip(axes, indices, strict=False):
            for position, (label, each) in enumerate(estimates.items()):
                _draw_estimate(panel, each, index, literal(label), position, level, is_alone)
            if true is not None:
                panel.plot(true[0], true[1][:, index], label="truth", zorder=2.5, **TRUTH)
            if names[index] in beside:
                _draw_data(panel, beside[names[index]], data)
            panel.set_ylabel(literal(names[index]))
        for panel, (name, series) in zip(axes[len(indices) :], apart.items(), strict=True):
            _draw_data(panel, series, data)
            panel.set_ylabel(literal(name))
        finish(figure, axes, ax)
    return figure


def checked_level(level: float | None) -> None:
    if level is not None and not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise OptionError(f"level must be a probability such as 0.95, or None, not {level!r}.")


def draw_band(
    panel: "Axes",
    t: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    color: str,
    label: str,
    alpha: float,
    is_alone: bool,
) -> None:
    """A band, with a grey key unless it is alone. Where it is infinite, the panel is hatched."""
    is_open, fill = np.isinf(upper), {"alpha": alpha, "linewidth": 0}
    lower, upper = (np.where(is_open, np.nan, end) for end in (lower, upper))
    panel.fill_between(t, lower, upper, color=color, **fill)
    if not is_open.all():
        panel.fill_between([], [], color=color if is_alone else "0.3", label=literal(label), **fill)
    if is_open.any():
        hatched: Style = {"facecolor": "none", "edgecolor": "0.75", "hatch": "///", "linewidth": 0}
        hatched |= {"transform": panel.get_xaxis_transform(), "zorder": 0}
        panel.fill_between(t, 0, 1, where=is_open.tolist(), label="not determined", **hatched)


def readings_of(data: Record) -> Series:
    """The times and values to draw. An increment is its rate, at its middle."""
    t = np.asarray(data.t)
    if isinstance(data, Samples):
        return t, np.asarray(data.y)
    return (t[1:] + t[:-1]) / 2, np.asarray(data.dy) / np.diff(t)[:, None]


def _draw_estimate(
    panel: "Axes",
    estimate: Estimate,
    index: int,
    label: str,
    position: int,
    level: float | None,
    is_alone: bool,
) -> None:
    order, look = np.argsort(np.asarray(estimate.t), kind="stable"), line(position)
    t, mean = np.asarray(estimate.t)[order], np.asarray(estimate.mean)[order, index]
    if int(estimate.status) != 0:
        label += " (failed)"
    panel.plot(t, mean, label=label, marker="o" if t.size == 1 else None, zorder=3, **look)
    if level is not None:
        if isinstance(estimate, FittedEstimate):
            band, ends = estimate.band, estimate.confidence(level)
        else:
            band, reach = Band(), Band().reach(level) * np.asarray(estimate.std)
            ends = np.asarray(estimate.mean) - reach, np.asarray(estimate.mean) + reach
        lower, upper = (np.asarray(end)[order, index] for end in ends)
        meaning = f"{100 * level:g}% band {band.meaning}"
        draw_band(panel, t, lower, upper, look["color"], meaning, 0.2, is_alone)


def _draw_data(panel: "Axes", series: Series, data: Record | Experiment | None) -> None:
    sampled = isinstance(getattr(data, "data", data), Samples)
    limits = panel.get_ylim() if panel.has_data() and not sampled else None
    size = float(np.clip(30 / np.sqrt(len(series[0])), 1.5, 4))
    label = "data" if sampled else "data, dy/dt"
    panel.plot(*series, label=label, markersize=size, zorder=0.9, **DATA)
    if limits is not None:
        # The noise in dy/dt grows without bound as dt shrinks, and would flatten the estimate.
        panel.set_ylim(limits)


def checked_estimates(estimate: Estimate | Mapping[str, Estimate]) -> dict[str, Estimate]:
    estimates = dict(estimate) if isinstance(estimate, Mapping) else {"estimate": estimate}
    if not estimates or not all(isinstance(each, Estimate) for each in estimates.values()):
        raise OptionError("estimate must be what a filter returns, or a dict of names and those.")
    shapes = [each.mean.shape for each in estimates.values()]
    if any(len(shape) != 2 for shape in shapes) or len({shape[1] for shape in shapes}) > 1:
        raise OptionError(
            f"Each estimate must be one run of the same states, but the shapes are {shapes}."
        )
    return estimates


def _truth(truth: Simulation | ArrayLike, estimate: Estimate) -> Series:
    t, x = (truth.t, truth.x) if isinstance(truth, Simulation) else (estimate.t, truth)
    x = real_array(x, "truth", OptionError)
    wanted = (np.shape(t)[-1], estimate.mean.shape[1])
    if x.shape != wanted and (*x.shape, 1) != wanted:
        raise OptionError(f"truth must have shape {wanted}, but it has shape {x.shape}.")
    return np.asarray(t), np.reshape(x, wanted)


def _outputs(
    data: Record | Experiment, states: tuple[str, ...], model: AbstractModel | None, truth: object
) -> tuple[dict[str, Series], dict[str, Series]]:
    """The channels that read a state directly, and the others, by name."""
    data = data.data if isinstance(data, Experiment) else data
    if not isinstance(data, Record) or data.t.ndim != 1:
        raise OptionError("data must be one record: bucy.Samples or bucy.Increments.")
    t, y = readings_of(data)
    names = getattr(truth if model is None else model, "outputs", None)
    if names is None and getattr(model, "sensor", None) is whole_state:
        names = states
    if model is None and not isinstance(truth, Simulation):
        warnings.warn(
            "A record does not name its outputs, so each is drawn in a panel of its own. Pass "
            "model= to draw them over the states of the same names.",
            stacklevel=3,
        )
    if names is not None and len(names) != y.shape[1]:
        raise OptionError(f"The model has {len(names)} outputs, but the data have {y.shape[1]}.")
    series = dict(zip(names_or_default(names, "y", y.shape[1]), ((t, c) for c in y.T), strict=True))
    beside = {name: each for name, each in series.items() if name in states}
    return beside, {name: each for name, each in series.items() if name not in states}
