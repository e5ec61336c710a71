"""`bucy reproduce browne`."""

import click
import jax

from ...catalog.browne.claims import SHOWN, Results, browne_claims, browne_results
from ...catalog.browne.experiment import browne_study
from ...catalog.browne.figure import plot_browne
from ..options.flags import figure_option, json_option, runs_option, seed_option
from ..report import print_claims, print_table, save_figure


@click.command("browne")
@runs_option(1000)
@seed_option
@figure_option("browne.png")
@json_option
def command(runs: int, seed: int, figure_path: str, as_json: bool) -> None:
    """Browne (1994): four filters for a switching drift."""
    study = browne_study(jax.random.key(seed), runs)
    title = f"Browne (1994): {runs:,} runs of 300 steps"
    claims, rows = browne_claims(study), browne_results(study)
    print_claims(title, claims, as_json, filters=rows)
    if not as_json:
        click.echo("\nEach cell is for the filter's rho = 0.01 / 0.1 / 0.2. The true rho is 0.1.\n")
        header = ("filter", "RMS at step 270", "RMS over all steps", "tracks lost, %", "cost / A1")
        print_table(header, [_cells(name, row) for name, row in rows.items()])
    for name, scores in study.scores.items():
        if scores.failed.any():
            click.echo(f"Warning: {name} failed in up to {scores.failed.max():,} runs.", err=True)
    save_figure(plot_browne(study), figure_path)


def _cells(name: str, row: Results) -> tuple[str, ...]:
    shown = lambda key, digits: " / ".join(f"{row[key][i]:.{digits}f}" for i in SHOWN)
    cost = f"{row['relative_cost']:.2f}"
    return name, shown("rms_at_270", 4), shown("rms", 4), shown("percent_lost", 1), cost
