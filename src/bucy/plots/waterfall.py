"""The ends of a fit's starts, in order."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import OptionError
from ..inference.result import FitResult
from .style import COLORS, Given, Style, legend, panels, styled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALIKE = 0.1
"""The difference in log-likelihood within which two starts count as having found one optimum."""


def plot_waterfall(result: FitResult, *, ax: Given = None) -> "Figure":
    """How far each start ended below the best, in order. A level stretch is one optimum.

    If only one start reached the best, more starts may find a better one.

    Args:
        result: A fit from several starts.
        ax: Matplotlib axes to draw in. The legend is then left to you.
    """
    if not isinstance(result, FitResult) or not np.isfinite(result.optima).any():
        raise OptionError("plot_waterfall takes a fit in which at least one start was followed.")
    ends = np.sort(result.optima[np.isfinite(result.optima)])[::-1]
    gaps, ranks, total = ends[0] - ends, np.arange(1, ends.size + 1), result.optima.size
    is_best = gaps <= _ALIKE
    with styled():
        figure, (panel,) = panels(1, size=(5.5, 2.8), ax=ax)
        panel.plot(ranks, gaps, color="0.7", linewidth=0.8)
        dots: Style = {"marker": "o", "markersize": 3.5, "markeredgewidth": 0, "linestyle": "none"}
        label = f"within {_ALIKE:g} of the best: {is_best.sum()} of {total}"
        panel.plot(ranks[is_best], gaps[is_best], color=COLORS[1], label=label, **dots)
        if not is_best.all():
            panel.plot(ranks[~is_best], gaps[~is_best], color=COLORS[0], label="others", **dots)
        if failed := total - ends.size:
            panel.axvspan(ends.size + 0.5, total + 0.5, color="0.9", label=f"failed: {failed}")
        panel.set_yscale("symlog", linthresh=1, linscale=0.5)
        panel.set_ylim(-0.1, max(2 * gaps[-1], 1))
        panel.set_xlim(0.5, total + 0.5)
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
        panel.set_xlabel("start, from best to worst")
        objective = "log-likelihood" if result.log_prior is None else "log posterior"
        panel.set_ylabel(f"{objective} below the best")
        if ax is None:
            legend(figure)
    return figure
