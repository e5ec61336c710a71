"""The manual's figure of the time that a gradient takes against its error."""

import functools

import cvodes
import numpy as np
from kinetics import error, gradient, problems
from matplotlib.ticker import NullFormatter
from measure import ROOT, Figure, best_times

from bucy.plots.style import COLORS, legend, panels, styled

PATH = ROOT / "docs" / "images" / "work-precision.png"
TITLES = ("Robertson", "HIRES", "Radical polymerization", "Fast terpolymer", "POLLU")
TOLERANCES = 10.0 ** -np.arange(4, 11)
STYLES = {
    "CVODES": {"color": COLORS[1], "marker": "s", "markersize": 3},
    "bucy": {"color": COLORS[0], "marker": "o", "markersize": 3},
    "bucy at default settings": {"color": "black", "marker": "o", "mfc": "none", "ls": "none"},
}


def draw():
    """Each solver at relative tolerances from 1e-4 to 1e-10.

    The truth is CVODES at 1e-13, whose own error hides any that is below about 1e-9.
    """
    with styled():
        figure, axes = panels(len(TITLES), columns=3, sharex=False, size=(2.5, 1.9))
        for name, title, panel in zip(problems.NAMES, TITLES, axes, strict=True):
            curves = measure(name)
            for (label, style), curve in zip(STYLES.items(), curves, strict=True):
                panel.loglog(*np.transpose(curve), label=label, **style)
            panel.set(title=title, xlabel="relative error of the gradient", ylabel="time, ms")
            panel.yaxis.set_minor_formatter(NullFormatter())
            panel.margins(0.06)
            yield Figure(name, "default: error {:.1e} in {:.2f} ms".format(*curves[-1][0]))
        legend(figure)
        figure.savefig(PATH, dpi=110)
    yield Figure("figure", str(PATH.relative_to(ROOT)))


def measure(name):
    """For each of the `STYLES`, a list of errors and milliseconds."""
    theirs = functools.partial(cvodes.ode, problems.PROBLEMS[name], *problems.table(name))
    truth, ours = theirs(1e-13)(), gradient(name)
    point = lambda work: (error(work(), truth), 1e3 * best_times(work, rounds=2, span=0.05)[0])
    return (
        [point(theirs(rtol)) for rtol in TOLERANCES],
        [point(functools.partial(ours, rtol=rtol)) for rtol in TOLERANCES],
        [point(ours)],
    )


PARTS = {"work-precision": draw}
