"""`bucy demo`."""

from typing import TYPE_CHECKING

import click
import diffrax
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ...catalog.basin.model import SAMPLES_PER_UNIT, Trial, terpolymer_experiment
from ...catalog.stiff import fast_terpolymer_experiment
from ...filters.base import AbstractFilter
from ...filters.gaussian.kalman import ExtendedFilter, PolynomialFilter
from ...inference.fitting import fit
from ...inference.result import FitResult
from ...inference.uncertainty.standard_errors import DETERMINED
from ...solvers.rosenbrock import Rosenbrock
from ..messages import INTERRUPTED, NOT_CONVERGED
from ..options.flags import figure_option, json_option, seed_option
from ..report import note, print_json, print_table, save_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN, _SHOWN_IF_STIFF = ("C_m1", "C_cat", "mu_R"), ("C_m1", "C_m3", "lambda_010")
_PLOTTED_TIMES = 400


@click.command("demo", context_settings={"default_map": {"seed": 1}})
@click.option("--stiff", is_flag=True, help="Fit the reactor with fast propagation instead.")
@seed_option
@figure_option("bucy-demo.png")
@json_option
def demo(stiff: bool, seed: int, figure_path: str, as_json: bool) -> None:
    """Identify a simulated reactor's 12 rate constants.

    The terpolymer reactor is simulated under stepped feeds, with random constants. The polynomial
    filter's likelihood is then maximised, starting with every constant at 1.

    With --stiff, the constants run from 2 to 30,000, and only the monomers and the bulk moments are
    measured. The six propagation constants are fitted with the extended filter.
    """
    trial, flt = (_stiff_problem if stiff else _mild_problem)(jax.random.key(seed))
    result = fit(flt, trial.data, free=list(trial.truth))
    backend = flt.backend_for(trial.data)
    if as_json:
        print_json(result.to_dict() | {"truth": trial.truth, "backend": backend})
    else:
        _print_report(trial, result, backend)
    save_figure(_draw(trial, result, _SHOWN_IF_STIFF if stiff else _SHOWN), figure_path)
    if not result.converged:
        raise click.exceptions.Exit(INTERRUPTED if result.interrupted else NOT_CONVERGED)


def _mild_problem(key: PRNGKeyArray) -> tuple[Trial, AbstractFilter]:
    note("Simulating 1,000 samples of the reactor's 10 states.")
    trial = terpolymer_experiment(key)
    note("Fitting 12 rate constants, each from 1.")
    # One Heun step per sample is ample here, and compiles in half the time of the default.
    return trial, PolynomialFilter(trial.model, solver=diffrax.Heun(), dt=1 / SAMPLES_PER_UNIT)


def _stiff_problem(key: PRNGKeyArray) -> tuple[Trial, AbstractFilter]:
    note("Simulating 400 samples of six measurements of the stiff reactor.")
    trial = fast_terpolymer_experiment(key)
    note("Fitting 6 propagation constants, each from 5,000.")
    # The default would come to this solver too, after compiling the explicit one in vain.
    return trial, ExtendedFilter(trial.model, solver=Rosenbrock())


def _print_report(trial: Trial, result: FitResult, backend: str) -> None:
    rows, covered = [], 0
    for name, (lower, upper) in result.intervals.items():
        truth, verdict = trial.truth[name], result.verdicts[name]
        covers = verdict == DETERMINED and lower <= truth <= upper
        text = ("{:.4f}" if truth < 100 else "{:.0f}").format
        interval = f"[{text(lower)}, {text(upper)}]" if verdict == DETERMINED else verdict
        rows.append(
            (name, text(truth), text(result.params[name]), interval, "yes" if covers else "no")
        )
        covered += covers
    print_table(("constant", "truth", "estimate", "95% interval", "covers"), rows)
    engine = "the compiled kernel" if backend == "native" else "XLA"
    click.echo(f"\n{covered} of {len(rows)} intervals cover the truth; 95% do on average.")
    click.echo(f"{result.message} It took {result.evaluations} gradients, on {engine}.")
    click.echo(f"Log-likelihood {result.log_likelihood:.2f}.")


def _draw(trial: Trial, result: FitResult, shown: tuple[str, ...]) -> "Figure":
    from matplotlib.figure import Figure

    from ...plots.fit import draw_parameters
    from ...plots.style import COLORS, DATA, TRUTH, legend, styled

    t, y, x = (np.asarray(a)[:_PLOTTED_TIMES] for a in (trial.data.t, trial.data.y, trial.x))
    states, outputs = trial.model.states or (), trial.model.outputs or ()
    start = float(trial.model.params[next(iter(trial.truth))])
    with styled():
        figure = Figure(figsize=(8.5, 4.4), layout="constrained")
        axes = figure.subplot_mosaic([[name, "fit"] for name in shown], width_ratios=(3, 2))
        for name in shown:
            panel = axes[name]
            panel.plot(t, y[:, outputs.index(name)], markersize=2, label="samples", **DATA)
            panel.plot(t, x[:, states.index(name)], label="true state", **TRUTH)
            panel.set_ylabel(name)
            panel.tick_params(labelbottom=name == shown[-1])
        axes[shown[0]].set_title(f"Three of the ten states, over the first {len(t)} samples")
        axes[shown[-1]].set_xlabel("time, in residence times")
        draw_parameters(axes["fit"], result, trial.truth)
        axes["fit"].axvline(start, color=COLORS[1], linewidth=0.7, linestyle=":", label="start")
        axes["fit"].set_title("The rate constants")
        legend(figure)
    return figure
