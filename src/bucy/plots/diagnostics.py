"""One figure that shows whether a model fits."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import OptionError
from ..inference.diagnostics.innovations import TESTS, Diagnostics
from ..inference.diagnostics.statistics import autocorrelation
from .style import COLORS, Given, Style, legend, literal, panels, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BAND: Style = {"color": "0.92", "linewidth": 0, "zorder": 0}
_QUIET = "0.55"
_MOST_NAMED, _MOST_TICKS, _MOST_VECTOR_POINTS = 4, 20, 5000
_LEAST_P = 1e-12


def plot_diagnostics(diagnostics: Diagnostics, *, ax: Given = None) -> "Figure":
    """The innovations, their autocorrelation, their distribution, and the tests' p-values.

    Up to four channels have a colour each. Of more, only the worst four that fail do. The grey
    bands should hold 95% of the points.

    Args:
        diagnostics: What `diagnose` returned.
        ax: Four Matplotlib axes to draw in. The legend is then left to you.
    """
    if not isinstance(diagnostics, Diagnostics):
        raise OptionError(
            f"plot_diagnostics takes the result of bucy.diagnose, not {type(diagnostics).__name__}."
        )
    with styled():
        figure, axes = panels(4, columns=2, sharex=False, size=(3.4, 2.2), ax=ax)
        for channel, look in _looks(diagnostics).items():
            _draw_channel(axes, diagnostics, channel, look)
        for panel in axes[:2]:
            panel.axhspan(-1.96, 1.96, **_BAND)
        axes[0].set(xlabel="time", ylabel="standardised innovation")
        axes[1].set(xlabel="lag", ylabel=r"autocorrelation $\times\ \sqrt{n}$")
        axes[1].locator_params(axis="x", integer=True)
        axes[2].axline((0, 0), slope=1, color="black", linewidth=0.6)
        axes[2].set(xlabel="normal quantile", ylabel="ordered innovation")
        _draw_tests(axes[3], diagnostics)
        if ax is None:
            legend(figure)
    return figure


def _looks(diagnostics: Diagnostics) -> dict[int, Style]:
    worst = np.fmin.reduce(list(diagnostics.channel_p_values.values()))
    named = present = np.flatnonzero(~np.isnan(worst)).tolist()
    if len(present) > _MOST_NAMED:
        failing = [channel for channel in present if worst[channel] < diagnostics.threshold]
        named = sorted(sorted(failing, key=lambda channel: worst[channel])[:_MOST_NAMED])
    looks = {
        channel: {"color": color, "label": literal(diagnostics.outputs[channel]), "zorder": 3}
        for channel, color in zip(named, COLORS, strict=False)
    }
    rest = {"color": _QUIET, "label": "other outputs"} if named else {"color": COLORS[0]}
    return looks | {channel: rest for channel in present if channel not in named}


def _draw_channel(axes: list["Axes"], diagnostics: Diagnostics, channel: int, look: Style) -> None:
    from scipy.special import ndtri

    seen = ~np.isnan(diagnostics.innovations[:, channel])
    values, total = diagnostics.innovations[seen, channel], diagnostics.innovations.size
    dots: Style = {
        "linestyle": "none",
        "marker": "o",
        "markeredgewidth": 0,
        "markersize": float(np.clip(70 / np.sqrt(total), 1.2, 4)),
        "rasterized": total > _MOST_VECTOR_POINTS,
    } | (look | {"label": None})
    axes[0].plot(diagnostics.t[seen], values, **dots)
    r = autocorrelation(values, diagnostics.lags) * np.sqrt(values.size)
    axes[1].plot(np.arange(1, r.size + 1), r, marker="o", markersize=2.5, linewidth=0.8, **look)
    axes[2].plot(ndtri((np.arange(values.size) + 0.5) / values.size), np.sort(values), **dots)


def _draw_tests(panel: "Axes", diagnostics: Diagnostics) -> None:
    places = np.arange(len(diagnostics.outputs))
    marks = []
    for test, marker, offset in zip(TESTS, "os^", (-0.2, 0, 0.2), strict=True):
        p = diagnostics.channel_p_values[test]
        style = {"markersize": 3.5, "markeredgewidth": 0.7, "color": "black", "linestyle": "none"}
        x, y = places + offset, np.maximum(p, _LEAST_P)
        marks += panel.plot(x, y, marker=marker, markerfacecolor="white", **style)
        panel.plot(x, np.where(p < diagnostics.threshold, y, np.nan), marker=marker, **style)
    panel.axhline(diagnostics.threshold, color="black", linewidth=0.6, linestyle="--")
    panel.set(yscale="log", xlim=(-0.6, places.size - 0.4))
    low = panel.get_ylim()[0]
    panel.set_ylim(min(low, diagnostics.threshold / 5), max(2, low**-0.05))
    panel.set_ylabel("p-value" + (" (cut at $10^{-12}$)" if low < _LEAST_P else ""))
    if places.size <= _MOST_TICKS:
        names = [literal(name) for name in diagnostics.outputs]
        slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        panel.set_xticks(places, names, **(slanted if len("".join(names)) > 30 else {}))
    else:
        panel.set_xlabel("output")
    panel.legend(
        marks,
        TESTS,
        ncols=3,
        loc="lower center",
        bbox_to_anchor=(0.5, 0.97),
        fontsize=8,
        handletextpad=0,
        columnspacing=0.8,
    )
