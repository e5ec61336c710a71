"""Figures of a fit: its estimates, their correlations, and their profiles."""

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from ..common.arrays import listing
from ..errors import OptionError
from ..inference.problem.parameter_vector import flatten
from ..inference.result import FitResult
from ..inference.uncertainty.profiles import Profile
from ..inference.uncertainty.standard_errors import DETERMINED
from ..models.parameters import Parameter
from .style import COLORS, Given, legend, literal, panels, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS, _MOST_WRITTEN = 100, 16


def plot_parameters(
    result: FitResult, truth: Mapping[str, PyTree] | None = None, *, ax: Given = None
) -> "Figure":
    """Each estimate with its 95% interval. One that has no interval is drawn hollow.

    Args:
        result: A fit.
        truth: Name to true value, for a simulated experiment.
        ax: Matplotlib axes to draw in. The legend is then left to you.
    """
    _check_size(result)
    with styled():
        figure, (panel,) = panels(1, size=(4.5, 0.24 * len(result.labels) + 0.5), ax=ax)
        _draw_parameters(panel, result, truth or {})
        if ax is None:
            legend(figure)
    return figure


def plot_correlations(result: FitResult, *, ax: Given = None) -> "Figure":
    """The correlations of the estimates. A pair that has none to show is grey.

    Args:
        result: A fit.
        ax: Matplotlib axes to draw in.
    """
    _check_size(result)
    if len(result.labels) < 2 or np.isnan(result.cov).all():
        raise OptionError("Correlations need a fit with standard errors for two numbers or more.")
    side = min(0.4 * len(result.labels) + 1.6, 9.0)
    with styled():
        figure, (panel,) = panels(1, size=(side + 0.8, side - 0.6), ax=ax)
        _draw_correlations(panel, result)
    return figure


def plot_profiles(profiles: Mapping[str, Profile] | Profile, *, ax: Given = None) -> "Figure":
    """A panel for each profile, with its threshold and its interval.

    Args:
        profiles: What `FitResult.profile` returns, or one of its values.
        ax: Matplotlib axes to draw in, one for each panel. The legend is then left to you.
    """
    listed = list(profiles.values()) if isinstance(profiles, Mapping) else [profiles]
    if not listed or not all(isinstance(each, Profile) for each in listed):
        raise OptionError("plot_profiles takes what result.profile() returns.")
    columns = len(listed) if len(listed) <= 3 else 2 if len(listed) == 4 else 3 + (len(listed) > 9)
    with styled():
        figure, axes = panels(len(listed), columns, sharex=False, size=(2.4, 1.8), ax=ax)
        for panel, profile in zip(axes, listed, strict=True):
            _draw_profile(panel, profile)
        for panel in axes[:: columns if ax is None else 1]:
            panel.set_ylabel("drop in log-likelihood")
        if ax is None:
            legend(figure)
    return figure


def _draw_parameters(panel: "Axes", result: FitResult, truth: Mapping[str, PyTree]) -> None:
    ends = result.intervals.values()
    lower, upper = (np.concatenate([_numbers(pair[side]) for pair in ends]) for side in (0, 1))
    rows, estimates = np.arange(len(result.labels)), result.estimates
    firm = np.array([verdict == DETERMINED for verdict in result.verdicts.values()])
    dots = functools.partial(panel.plot, marker="o", markersize=3.5, ls="none", color=COLORS[0])
    if firm.any():
        label = "estimate, 95% interval"
        panel.hlines(rows[firm], lower[firm], upper[firm], color=COLORS[0], label=label)
        dots(estimates[firm], rows[firm], label=label)
    if not firm.all():
        dots(estimates[~firm], rows[~firm], markerfacecolor="none", label="no interval")
    shown = [lower[firm], upper[firm], estimates]
    owners = [name for name, errors in result.stderr.items() for _ in _numbers(errors)]
    for name, value in truth.items():
        own = [row for row, owner in enumerate(owners) if owner == name]
        values = flatten(Parameter(value, name=f"The truth of {name!r}").value)
        if name not in result.params or own and len(own) != values.size:
            raise OptionError(
                f"truth gives {values.size} numbers for {name!r}, but the fit has: "
                f"{listing(result.labels)}."
            )
        if own:
            panel.plot(values, own, "|", color="black", markersize=9, label="truth")
            shown.append(values)
    _scale(panel, np.concatenate(shown))
    panel.set_yticks(rows, [literal(label) for label in result.labels])
    panel.set(ylim=(rows[-1] + 0.7, -0.7), xlabel="value", axisbelow=True)
    panel.margins(x=0.04)
    panel.grid(axis="y", color="0.92", linewidth=0.6)


def _numbers(tree: PyTree) -> np.ndarray:
    """A parameter's fitted numbers, in the order of the labels."""
    return flatten(
        jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, tree)
    )


def _draw_correlations(panel: "Axes", result: FitResult) -> None:
    from matplotlib import colormaps

    labels, values = [literal(label) for label in result.labels], result.correlation[1:, :-1]
    below = np.tri(len(values), dtype=bool)
    panel.imshow(np.where(below, 0.15, np.nan), cmap="Greys", vmin=0, vmax=1)
    colours = colormaps["RdBu_r"]
    image = panel.imshow(np.where(below, values, np.nan), cmap=colours, vmin=-1, vmax=1)
    if len(labels) <= _MOST_WRITTEN:
        for row, column in np.argwhere(below & np.isfinite(values)):
            value = float(values[row, column])
            text = f"{round(value, 2) + 0.0:.2f}".replace("-", "−")
            colour = "white" if abs(value) > 0.6 else "black"
            panel.text(column, row, text, ha="center", va="center", color=colour, fontsize=6.5)
    panel.set_xticks(range(len(values)), labels[:-1], rotation=90)
    panel.set_yticks(range(len(values)), labels[1:])
    panel.tick_params(length=0)
    panel.spines[:].set_visible(False)
    bar = panel.figure.colorbar(image, ax=panel, shrink=0.7, ticks=[-1, -0.5, 0, 0.5, 1])
    bar.set_label("correlation")


def _draw_profile(panel: "Axes", profile: Profile) -> None:
    from scipy.interpolate import PchipInterpolator

    values, first = np.unique(profile.values, return_index=True)
    # The signed root of the drop is nearly straight, so it interpolates well between few points.
    root = np.sign(values - profile.estimate) * np.sqrt(np.maximum(profile.drop[first], 0))
    is_log = _scale(panel, values)
    forward, back = (np.log, np.exp) if is_log else (np.asarray, np.asarray)
    if values.size > 1:
        dense = np.linspace(forward(values[0]), forward(values[-1]), 400)
        curve = PchipInterpolator(forward(values), root)(dense) ** 2
        panel.plot(back(dense), curve, color=COLORS[0], label="profile")
    span = np.clip(profile.interval, values[0], values[-1])
    label = f"{100 * profile.level:g}% interval"
    panel.axvspan(*span, color=COLORS[0], alpha=0.12, linewidth=0, label=label)
    panel.axhline(profile.threshold, color="0.4", linewidth=0.7, linestyle="--", label="threshold")
    panel.plot(profile.estimate, 0, "o", color="black", markersize=3.5, label="estimate")
    panel.set(xlabel=literal(profile.label), ylim=np.array([-0.06, 1.35]) * profile.threshold)


def _scale(panel: "Axes", values: np.ndarray) -> bool:
    """Use a logarithmic axis if the values span decades, and say whether they do."""
    is_log = bool(values.min() > 0 and math.log10(values.max() / values.min()) > 1.5)
    if is_log:
        panel.set_xscale("log")
        panel.locator_params(axis="x", numticks=5)
    else:
        panel.locator_params(axis="x", nbins=4)
    return is_log


def _check_size(result: FitResult) -> None:
    if not isinstance(result, FitResult):
        raise OptionError(f"This figure takes what bucy.fit returns, not {type(result).__name__}.")
    if len(result.labels) > _MOST_ROWS:
        raise OptionError(
            f"This figure shows at most {_MOST_ROWS} numbers, and the fit has {len(result.labels)}."
        )
