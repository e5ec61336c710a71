"""The four figures of Browne (1994)."""

from typing import TYPE_CHECKING

import numpy as np

from ...plots.style import Given, legend, line, panels, styled
from .experiment import SWITCHES, TRUE_RHO, BrowneStudy, Measured

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "^vxs"


def plot_browne(study: BrowneStudy, *, ax: Given = None) -> "Figure":
    """The paper's four figures, from `catalog.browne_study`. A band is two standard errors.

    Args:
        study: The study.
        ax: Four Matplotlib axes to draw in. The legend is then left to you.
    """
    matched = int(np.argmin(abs(study.rhos - TRUE_RHO)))
    with styled():
        figure, axes = panels(4, columns=2, sharex=False, size=(3.4, 2.4), ax=ax)
        over_time, steps, late, lost = axes
        for index, (name, scores) in enumerate(study.scores.items()):
            over_time.plot(scores.rms.value[matched], **line(index))
            for panel, measured in (
                (steps, scores.steps_to_loss),
                (late, Measured(*(part[:, 270] for part in scores.rms))),
                (lost, Measured(*(100 * part for part in scores.lost))),
            ):
                _draw(panel, study.rhos, measured, name, index)
        for switch in SWITCHES:
            over_time.axvline(switch, color="0.8", linewidth=0.6, zorder=0)
        title = f"(a) Error over time, at ρ = {study.rhos[matched]:g}"
        over_time.set(xlabel="step (switches in grey)", ylabel="RMS error", ylim=(0, None))
        over_time.set_title(title, loc="left")
        # Most of the filters lose a few tracks in a hundred, and one loses nearly all.
        lost.set_yscale("symlog", linthresh=1, linscale=0.6)
        lost.set_yticks([0, 1, 10, 100], ["0", "1", "10", "100"])
        lost.set_ylim(0, 130)
        for panel, title, label in (
            (steps, "(b) Steps to track loss", "mean steps, of 300"),
            (late, "(c) Error at step 270", "RMS error"),
            (lost, "(d) Tracks lost", f"% of {study.runs:,} runs"),
        ):
            panel.axvline(TRUE_RHO, color="0.8", linewidth=0.6, zorder=0)
            panel.set(xlabel="the filter's ρ (true value in grey)", ylabel=label, xmargin=0.03)
            panel.locator_params(axis="x", nbins=5)
            panel.set_title(title, loc="left")
        if ax is None:
            figure.align_ylabels()
            legend(figure)
    return figure


def _draw(panel: "Axes", rhos: np.ndarray, measured: Measured, name: str, index: int) -> None:
    order, look = np.argsort(rhos), line(index)
    rhos, value, reach = rhos[order], measured.value[order], 2 * measured.stderr[order]
    panel.fill_between(rhos, value - reach, value + reach, color=look["color"], alpha=0.15, lw=0)
    marks = {"marker": _MARKERS[index], "markersize": 3.5, "markerfacecolor": "none"}
    panel.plot(rhos, value, label=name, linewidth=1, markeredgewidth=0.7, **marks, **look)
