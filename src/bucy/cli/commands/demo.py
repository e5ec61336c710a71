"""`bucy demo`."""

from typing import TYPE_CHECKING

import click
import diffrax
import jax
import numpy as np

from ...catalog.basin.model import SAMPLES_PER_UNIT, Trial, terpolymer_experiment
from ...filters.gaussian.kalman import PolynomialFilter
from ...inference.fitting import fit
from ...inference.result import FitResult
from ...inference.uncertainty.standard_errors import DETERMINED
from ..messages import INTERRUPTED, NOT_CONVERGED
from ..options.flags import figure_option, json_option, seed_option
from ..report import note, print_json, print_table, save_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = ("C_m1", "C_cat", "mu_R")
_PLOTTED_TIMES = 400


@click.command("demo", context_settings={"default_map": {"seed": 1}})
@seed_option
@figure_option("bucy-demo.png")
@json_option
def demo(seed: int, figure_path: str, as_json: bool) -> None:
    """Identify a simulated reactor's 12 rate constants.

    The terpolymer reactor is simulated under stepped feeds, with random constants. The polynomial
    filter's likelihood is then maximised, starting with every constant at 1.
    """
    note("Simulating 1,000 samples of the reactor's 10 states.")
    trial = terpolymer_experiment(jax.random.key(seed))
    note("Fitting 12 rate constants, each from 1.")
    # One Heun step per sample is ample here, and compiles in half the time of the default.
    flt = PolynomialFilter(trial.model, solver=diffrax.Heun(), dt=1 / SAMPLES_PER_UNIT)
    result = fit(flt, trial.data)
    backend = flt.backend_for(trial.data)
    if as_json:
        print_json(result.to_dict() | {"truth": trial.truth, "backend": backend})
    else:
        _print_report(trial, result, backend)
    save_figure(_draw(trial, result), figure_path)
    if not result.converged:
        raise click.exceptions.Exit(INTERRUPTED if result.interrupted else NOT_CONVERGED)


def _print_report(trial: Trial, result: FitResult, backend: str) -> None:
    rows, covered = [], 0
    for name, (lower, upper) in result.intervals.items():
        truth, verdict = trial.truth[name], result.verdicts[name]
        covers = verdict == DETERMINED and lower <= truth <= upper
        interval = f"[{lower:.4f}, {upper:.4f}]" if verdict == DETERMINED else verdict
        estimate = f"{result.params[name]:.4f}"
        rows.append((name, f"{truth:.4f}", estimate, interval, "yes" if covers else "no"))
        covered += covers
    print_table(("constant", "truth", "estimate", "95% interval", "covers"), rows)
    engine = "the compiled kernel" if backend == "native" else "XLA"
    click.echo(f"\n{covered} of {len(rows)} intervals cover the truth; 95% do on average.")
    click.echo(f"{result.message} It took {result.evaluations} gradients, on {engine}.")
    click.echo(f"Log-likelihood {result.log_likelihood:.2f}.")


def _draw(trial: Trial, result: FitResult) -> "Figure":
    from matplotlib.figure import Figure

    from ...plots.fit import draw_parameters
    from ...plots.style import COLORS, DATA, TRUTH, legend, styled

    t, y, x = (np.asarray(a)[:_PLOTTED_TIMES] for a in (trial.data.t, trial.data.y, trial.x))
    with styled():
        figure = Figure(figsize=(8.5, 4.4), layout="constrained")
        axes = figure.subplot_mosaic([[name, "fit"] for name in _SHOWN], width_ratios=(3, 2))
        for name in _SHOWN:
            panel, column = axes[name], (trial.model.states or ()).index(name)
            panel.plot(t, y[:, column], markersize=2, label="samples", **DATA)
            panel.plot(t, x[:, column], label="true state", **TRUTH)
            panel.set_ylabel(name)
            panel.tick_params(labelbottom=name == _SHOWN[-1])
        axes[_SHOWN[0]].set_title(f"Three of the ten states, over the first {len(t)} samples")
        axes[_SHOWN[-1]].set_xlabel("time, in residence times")
        draw_parameters(axes["fit"], result, trial.truth)
        axes["fit"].axvline(1, color=COLORS[1], linewidth=0.7, linestyle=":", label="start")
        axes["fit"].set_title("The rate constants")
        legend(figure)
    return figure
