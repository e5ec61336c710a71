"""`bucy reproduce saydy`."""

import click
import jax

from ...catalog.saydy.claims import saydy_claims
from ...catalog.saydy.experiment import LOW_NOISE_EPSILONS, WEAK_EPSILONS, low_noise_case, weak_case
from ...catalog.saydy.figure import plot_saydy
from ..options.flags import figure_option, json_option, runs_option, seed_option
from ..report import print_claims, save_figure


@click.command("saydy")
@runs_option(10_000)
@seed_option
@figure_option("saydy.png")
@json_option
def command(runs: int, seed: int, figure_path: str, as_json: bool) -> None:
    """Saydy and Blankenship: filters against the error bounds.

    Draws their figures 1(a-c) and 2(a-b), and measures their claims. A verdict allows three
    standard errors.
    """
    key = jax.random.key(seed)
    weak = [weak_case(epsilon, runs, key) for epsilon in WEAK_EPSILONS]
    low = [low_noise_case(epsilon, runs, key) for epsilon in LOW_NOISE_EPSILONS]
    title = (
        f"Saydy and Blankenship, {runs:,} runs. Mean square errors are averaged over 1 ≤ t ≤ 2, "
        "± one standard error."
    )
    print_claims(title, saydy_claims(weak, low), as_json)
    save_figure(plot_saydy(weak, low), figure_path)
