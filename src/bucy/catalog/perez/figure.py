"""Figure 1 of Perez, Perez and Soto (2010), beside a fair comparison."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ...data.records import observed
from ...driver.estimate import Estimate
from ...plots.style import TRUTH, Style, legend, line, panels, styled
from ...simulation.run import Simulation
from ...studies.result import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = {
    "lifted": "lifted (the paper's)",
    "extended": "extended Kalman",
    "closure": "Gaussian closure on $x$",
    "grid": "grid (the optimum)",
}


def plot_perez(truth: Simulation, estimates: Mapping[str, Estimate], study: Study) -> "Figure":
    """The paper's run in three panels, and the study's errors in the fourth."""
    t, x = np.asarray(truth.t), np.asarray(truth.x)[:, 0]
    looks: dict[str, Style] = {
        name: line(index) | {"label": label} for index, (name, label) in enumerate(_LABELS.items())
    }
    with styled():
        figure, (path, reading, state, errors) = panels(4, 2, sharex=False, size=(3.25, 2.2))
        path.plot(t, np.append(0, np.cumsum(observed(truth.data))), color="0.4", linewidth=0.8)
        path.set(title="(a) The paper's run: the observation", ylabel="$y$")
        reading.plot(t, x**3 + x, label="truth", **TRUTH)
        reading.plot(t, estimates["lifted"].lifted_mean[:, 0], **looks["lifted"])
        reading.set(title="(b) The paper's run: the lifted state", ylabel="$z = x^3 + x$")
        state.plot(t, x, **TRUTH)
        for name, estimate in estimates.items():
            state.plot(t, estimate.mean[:, 0], **looks[name])
        state.set(title="(c) The paper's run: the state", ylabel="$x$")
        for name, look in looks.items():
            mean, reach = study.measured[name], 2 * study.measured_stderr[name]
            band: Style = {"color": look["color"], "alpha": 0.2, "linewidth": 0}
            errors.fill_between(study.t, mean - reach, mean + reach, **band)
            errors.plot(study.t, mean, **look)
        errors.set(title=f"(d) From the true prior, {study.runs:,} runs", ylim=(0, None))
        errors.set_ylabel("mean square error of $x$")
        for panel in figure.axes:
            panel.set_xlabel("time")
        figure.align_ylabels()
        legend(figure, columns=3)
    return figure
