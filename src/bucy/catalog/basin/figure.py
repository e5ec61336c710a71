"""Figure 1 of Basin and Alcorta García (2003)."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from ...driver.estimate import Estimate
from ...plots.estimate import plot_estimate
from ...simulation.run import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SYMBOLS = (
    *("C_{m1}", "C_{m2}", "C_{m3}", "C^*", r"\mu_P", r"\mu_Q", r"\mu_R"),
    *(r"\lambda^{100}", r"\lambda^{010}", r"\lambda^{001}"),
)


def plot_basin(truth: Simulation, estimates: Mapping[str, Estimate]) -> "Figure":
    """The ten states, and the estimates of the paper's three filters."""
    shown = {name: estimates[name] for name in ("bilinear", "mixed", "linearized")}
    figure = plot_estimate(shown, truth=truth, level=None)
    for panel, symbol in zip(figure.axes, _SYMBOLS, strict=True):
        panel.set_ylabel(f"${symbol}$")
    return figure
