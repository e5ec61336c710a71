"""`bucy reproduce perez`."""

from typing import Any

import click
import jax
import numpy as np

from ...catalog.perez.experiment import perez_run, perez_study
from ...catalog.perez.figure import plot_perez
from ...driver.estimate import Estimate
from ...simulation.run import Simulation
from ...studies.result import Study
from ..options.flags import figure_option, json_option, runs_option, seed_option
from ..report import Claim, print_claims, print_json, print_table, save_figure

_TIMES = (1, 3)
# An estimate has converged if it has shed this share of its first error.
_CONVERGED = 0.9


@click.command("perez")
@runs_option(3000)
@seed_option
@figure_option("perez.png")
@json_option
def command(runs: int, seed: int, figure_path: str, as_json: bool) -> None:
    """Perez, Perez and Soto (2010): a lifted filter for a cubic sensor.

    The paper's run, and then --runs runs in which every filter starts from the true prior.
    """
    for_run, for_study = jax.random.split(jax.random.key(seed))
    truth, estimates = perez_run(for_run)
    study = perez_study(for_study, runs)
    title = f"Perez, Perez and Soto (2010): the paper's run, and {runs:,} from the true prior"
    rows = _rows(study)
    claims = _claims(truth, estimates["lifted"], rows)
    if as_json:
        print_json({"title": title, "claims": [c._asdict() for c in claims], "filters": rows})
    else:
        print_claims(title, claims)
        click.echo("\nMean square error from the true prior, with one standard error.\n")
        header = ("filter", *(f"t = {time}" for time in _TIMES), "diverged")
        print_table(header, [_cells(name, row) for name, row in rows.items()])
    save_figure(plot_perez(truth, estimates, study), figure_path)


def _rows(study: Study) -> dict[str, dict[str, Any]]:
    at = [np.argmin(abs(study.t - time)) for time in _TIMES]
    return {
        name: {
            "t": _TIMES,
            "mse": study.measured[name][at],
            "mse_stderr": study.measured_stderr[name][at],
            "diverged": study.diverged[name],
        }
        for name in study.names
    }


def _cells(name: str, row: dict[str, Any]) -> tuple[Any, ...]:
    pairs = zip(row["mse"], row["mse_stderr"], strict=True)
    return name, *(f"{mse:.3f} +/- {stderr:.3f}" for mse, stderr in pairs), row["diverged"]


def _claims(truth: Simulation, lifted: Estimate, rows: dict[str, dict[str, Any]]) -> list[Claim]:
    x = np.asarray(truth.x)[:, 0]
    last = {name: row["mse"][-1] for name, row in rows.items()}
    margin = 3 * rows["grid"]["mse_stderr"][-1]
    against_optimum = lambda name: (
        f"MSE {last[name]:.3f} at t = 3; the optimum is {last['grid']:.3f}"
    )

    def converges(name: str, estimate: Any, true: np.ndarray, paper: str) -> Claim:
        error = abs(np.asarray(estimate) - true)
        measured = f"{estimate[-1]:.2f} at t = {truth.t[-1]:g}, where {name} is {true[-1]:.2f}"
        holds = bool(error[-1] < (1 - _CONVERGED) * error[0])
        return Claim(
            f"From {estimate[0]:g}, the estimate of {name} converges", paper, measured, holds
        )

    return [
        converges("x", lifted.mean[:, 0], x, "very rapidly"),
        converges("z", lifted.lifted_mean[:, 0], x**3 + x, "implied"),
        Claim(
            "The lifted filter is optimal",
            "optimal",
            against_optimum("lifted"),
            bool(last["lifted"] < last["grid"] + margin),
        ),
        Claim(
            "The extended Kalman filter fails",
            "fails",
            against_optimum("extended"),
            bool(
                rows["extended"]["diverged"]
                or last["extended"] > max(2 * last["grid"], last["lifted"])
            ),
        ),
    ]
