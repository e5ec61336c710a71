"""Figures 1(a-c) and 2(a-b) of Saydy and Blankenship."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxtyping import Array

from ...plots.study import plot_study
from ...plots.style import legend, panels, styled
from .experiment import Case

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_saydy(weak: Sequence[Case], low_noise: Sequence[Case]) -> "Figure":
    """The paper's five panels, and a sixth for the linear filter, which it does not draw."""
    with styled():
        figure, axes = panels(6, columns=3, size=(2.6, 2.3))
        for letter, case, panel in zip("abc", weak, axes[:3], strict=True):
            plot_study(case.study, bounds=_named(case), ax=panel)
            panel.plot(case.study.t, case.leading, color="0.45", linestyle=":", label="r(t)")
            panel.set(title=f"1({letter})  KF, ε = {case.epsilon:g}", ylim=(0.008, 0.046))
            panel.set(xlabel="")
        titles = {"BOF": "2(a)  BOF", "CGBOF": "2(b)  CGBOF", "linear": "linear filter"}
        for (name, title), panel in zip(titles.items(), axes[3:], strict=True):
            for case in low_noise:
                plot_study(case.study, bounds=_named(case), filters=name, log=True, ax=panel)
                place = (1.98, 0.96 * float(case.bounds.lower[-1]))
                panel.text(*place, f"ε = {case.epsilon:g}", ha="right", va="top", fontsize=8)
            panel.set(title=title, ylim=(0.036, 0.6))
            panel.set_yticks([0.05, 0.1, 0.2, 0.5], ["0.05", "0.1", "0.2", "0.5"])
            panel.minorticks_off()
        for index, panel in enumerate(axes):
            panel.set_ylabel("" if index % 3 else "mean square error")
            # The titles name the filters, so the legend is for the bounds alone.
            for curve in panel.lines:
                if curve.get_label() in ("KF", *titles):
                    curve.set_label("")
        figure.align_ylabels()
        legend(figure, columns=3)
    return figure


def _named(case: Case) -> dict[str, Array]:
    return {"l(t)": case.bounds.lower, "u(t)": case.bounds.upper}
