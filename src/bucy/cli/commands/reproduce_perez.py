"""`bucy reproduce perez`."""

import click
import jax

from ...catalog.perez.claims import TIMES, Results, perez_claims, perez_results
from ...catalog.perez.experiment import perez_run, perez_study
from ...catalog.perez.figure import plot_perez
from ..options.flags import figure_option, json_option, runs_option, seed_option
from ..report import print_claims, print_table, save_figure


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
    claims, rows = perez_claims(truth, estimates["lifted"], study), perez_results(study)
    print_claims(title, claims, as_json, filters=rows)
    if not as_json:
        click.echo("\nMean square error from the true prior, with one standard error.\n")
        header = ("filter", *(f"t = {time}" for time in TIMES), "diverged")
        print_table(header, [_cells(name, row) for name, row in rows.items()])
    save_figure(plot_perez(truth, estimates, study), figure_path)


def _cells(name: str, row: Results) -> tuple[str | int, ...]:
    pairs = zip(row["mse"], row["mse_stderr"], strict=True)
    return name, *(f"{mse:.3f} +/- {stderr:.3f}" for mse, stderr in pairs), row["diverged"]
