"""`bucy reproduce basin`."""

import click
import jax

from ...catalog.basin.claims import basin_claims, basin_results
from ...catalog.basin.experiment import basin_sinusoid, basin_study
from ...catalog.basin.figure import plot_basin
from ..options.flags import figure_option, json_option, runs_option, seed_option
from ..report import print_claims, print_table, save_figure


@click.command("basin")
@runs_option(1000)
@seed_option
@figure_option("basin.png")
@json_option
def command(runs: int, seed: int, figure_path: str, as_json: bool) -> None:
    """Basin and Alcorta García (2003): a bilinear filter for a reactor.

    The paper's run, with sin t for every noise, and then --runs runs under white noise.
    """
    truth, estimates = basin_sinusoid()
    study = basin_study(jax.random.key(seed), runs)
    title = f"Basin and Alcorta García (2003): the paper's run, and {runs:,} under white noise"
    claims, rows = basin_claims(truth, estimates, study), basin_results(truth, estimates, study)
    print_claims(title, claims, as_json, filters=rows)
    if not as_json:
        click.echo()
        header = ("filter", "RMS, sinusoid", "MSE, white noise", "its standard error", "diverged")
        print_table(header, [(name, *row.values()) for name, row in rows.items()])
    save_figure(plot_basin(truth, estimates), figure_path)
