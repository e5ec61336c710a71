"""The probability of each mode over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..driver.estimate import Estimate
from ..errors import OptionError
from ..models.base import names_or_default
from ..models.switching.base import AbstractSwitchingModel
from ..simulation.run import Simulation
from .estimate import checked_estimates
from .style import Given, Style, label_time, legend, line, literal, panels, styled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_modes(
    estimate: Estimate | Mapping[str, Estimate],
    *,
    truth: Simulation | None = None,
    model: AbstractSwitchingModel | None = None,
    ax: Given = None,
) -> "Figure":
    """A panel for each mode: its probability, shaded where the mode truly holds.

    Args:
        estimate: An estimate with `probabilities`, or a dict of names and such estimates.
        truth: The `Simulation` that made the data.
        model: The model, for the names of its modes. A `Simulation` has them too.
        ax: Matplotlib axes to draw in, one for each panel. The legend is then left to you.
    """
    estimates = checked_estimates(estimate)
    if not all("probabilities" in each.extras for each in estimates.values()):
        raise OptionError("plot_modes needs the estimate of a filter for a switching model.")
    true_mode = getattr(truth, "mode", None)
    if truth is not None and np.ndim(true_mode) != 1:  # type: ignore
        raise OptionError("truth must be one run of simulate, on a switching model.")
    names = _mode_names(list(estimates.values()), model, truth)
    with styled():
        figure, axes = panels(len(names), columns=1, size=(6.5, 1.1), ax=ax)
        for index, (panel, name) in enumerate(zip(axes, names, strict=True)):
            for position, (label, each) in enumerate(estimates.items()):
                label = literal(label) + (" (failed)" if int(each.status) else "")
                marker = "o" if each.t.size == 1 else None
                look = {"label": label, "marker": marker, **line(position)}
                panel.plot(each.t, np.asarray(each.probabilities)[:, index], **look)
            if truth is not None:
                shade: Style = {"color": "0.88", "linewidth": 0, "label": "true mode"}
                panel.fill_between(truth.t, np.asarray(true_mode) == index, step="mid", **shade)
            panel.set(ylim=(-0.04, 1.04), yticks=(0, 0.5, 1), ylabel=f"P({literal(name)})")
        label_time(axes, ax=ax)
        if ax is None and (truth is not None or isinstance(estimate, Mapping)):
            legend(figure)
    return figure


def _mode_names(
    estimates: list[Estimate], model: AbstractSwitchingModel | None, truth: Simulation | None
) -> tuple[str, ...]:
    first = estimates[0]
    given = [modes for source in (model, truth) if (modes := getattr(source, "modes", None))]
    counts = {each.probabilities.shape[1] for each in estimates} | set(map(len, given))
    if len(counts) > 1:
        raise OptionError(f"The arguments disagree on the number of modes: {sorted(counts)}.")
    # A bare chain's states are its modes.
    if np.array_equal(first.mean, first.probabilities, equal_nan=True):
        given.append(first.states)
    return names_or_default(given[0] if given else None, "mode", counts.pop())
