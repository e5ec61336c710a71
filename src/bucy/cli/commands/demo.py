"""`bucy demo`."""

from typing import TYPE_CHECKING

import click
import diffrax
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ...catalog.basin.model import SAMPLES_PER_UNIT, Trial, terpolymer_experiment
from ...catalog.stiff import fast_terpolymer_experiment
from ...data.records import Samples
from ...filters.base import AbstractFilter
from ...filters.gaussian.kalman import ExtendedFilter, PolynomialFilter
from ...inference.fitting import fit
from ...inference.prediction.states import run_at, with_uncertainty
from ...inference.prediction.subject import subjects_of
from ...inference.result import FitResult
from ...inference.uncertainty.standard_errors import DETERMINED
from ...solvers.rosenbrock import Rosenbrock
from ..messages import INTERRUPTED, NOT_CONVERGED
from ..options.flags import figure_option, json_option, seed_option
from ..report import note, print_json, print_table, save_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN, _SHOWN_IF_STIFF = ("C_m1", "mu_Q", "mu_R"), ("C_m1", "C_m3", "mu_R")
_PLOTTED_TIMES = 250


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
    """The last of the states that are `shown` is not measured, or has its readings withheld."""
    from matplotlib.figure import Figure

    from ...plots.estimate import plot_estimate
    from ...plots.fit import plot_parameters
    from ...plots.style import COLORS, legend, styled

    t, y, x = (np.array(a)[:_PLOTTED_TIMES] for a in (trial.data.t, trial.data.y, trial.x))
    is_withheld = np.array(trial.model.outputs) == shown[-1]
    data = Samples(t, np.where(is_withheld, np.nan, y), trial.data.inputs)
    (subject,) = subjects_of(result, data)
    estimate = with_uncertainty(subject, run_at(subject, None, smoothed=False), throw=False)
    start = float(trial.model.params[next(iter(trial.truth))])
    with styled():
        figure = Figure(figsize=(8.5, 4.8), layout="constrained")
        axes = figure.subplot_mosaic([[name, "fit"] for name in shown], width_ratios=(3, 2))
        panels = [axes[name] for name in shown]
        named = {"the filter's estimate": estimate}
        plot_estimate(named, truth=x, data=data, model=trial.model, states=shown, ax=panels)
        for panel in panels[:-1]:
            panel.set_xlabel("")
            panel.tick_params(labelbottom=False)
        panels[0].set_title("Two measured states", loc="left")
        hidden = "whose readings the filter is not given" if is_withheld.any() else "with no sensor"
        panels[-1].set_title(f"A state {hidden}", loc="left")
        panels[-1].set_xlabel("time, in residence times")
        plot_parameters(result, trial.truth, ax=axes["fit"])
        axes["fit"].axvline(start, color=COLORS[1], linewidth=0.7, linestyle=":", label="start")
        axes["fit"].set_title("The rate constants", loc="left")
        figure.align_ylabels(panels)
        legend(figure)
    return figure
