"""`bucy reproduce browne`."""

from typing import TYPE_CHECKING, Any

import click
import jax
import numpy as np

from ..options.flags import figure_option, json_option, runs_option, seed_option
from ..report import Claim, print_claims, print_json, print_table, save_figure

if TYPE_CHECKING:
    from ...catalog.browne.experiment import BrowneStudy

_PAPER_LOST = {"A1": 2, "A1s": 10, "A2": 1, "A3": 0}
_PAPER_RUNS = 100
_SHOWN = _LOW, _MATCHED, _HIGH = 0, 9, 19
"""The rows of the study for ρ = 0.01, 0.1 and 0.2."""


@click.command("browne")
@runs_option(1000)
@seed_option
@figure_option("browne.png")
@json_option
def command(runs: int, seed: int, figure_path: str, as_json: bool) -> None:
    """Browne (1994): four filters for a switching drift."""
    from ...catalog.browne.experiment import browne_study
    from ...catalog.browne.figure import plot_browne

    study = browne_study(jax.random.key(seed), runs)
    title, claims, rows = f"Browne (1994): {runs:,} runs of 300 steps", _claims(study), _rows(study)
    if as_json:
        print_json({"title": title, "claims": [c._asdict() for c in claims], "filters": rows})
    else:
        print_claims(title, claims)
        click.echo("\nEach cell is for the filter's rho = 0.01 / 0.1 / 0.2. The true rho is 0.1.\n")
        header = ("filter", "RMS at step 270", "RMS over all steps", "tracks lost, %", "cost / A1")
        print_table(header, [_cells(name, row) for name, row in rows.items()])
    for name, scores in study.scores.items():
        if scores.failed.any():
            click.echo(f"Warning: {name} failed in up to {scores.failed.max():,} runs.", err=True)
    save_figure(plot_browne(study), figure_path)


def _rows(study: "BrowneStudy") -> dict[str, dict[str, Any]]:
    return {
        name: {
            "rho": study.rhos,
            "rms_at_270": scores.rms.value[:, 270],
            "rms": scores.overall_rms.value,
            "percent_lost": 100 * scores.lost.value,
            "steps_to_loss": scores.steps_to_loss.value,
            "failed": scores.failed,
            "relative_cost": scores.seconds / max(study.scores["A1"].seconds, 1e-30),
        }
        for name, scores in study.scores.items()
    }


def _cells(name: str, row: dict[str, Any]) -> tuple[str, ...]:
    shown = lambda key, digits: " / ".join(f"{row[key][i]:.{digits}f}" for i in _SHOWN)
    cost = f"{row['relative_cost']:.2f}"
    return name, shown("rms_at_270", 4), shown("rms", 4), shown("percent_lost", 1), cost


def _claims(study: "BrowneStudy") -> list[Claim]:
    from scipy.stats import fisher_exact

    rows, claims = _rows(study), []
    rms = {name: row["rms"][_MATCHED] for name, row in rows.items()}
    cost = {name: row["relative_cost"] for name, row in rows.items()}

    def differ(percent: float, runs: int, other_percent: float, other_runs: int) -> bool:
        counts = np.round([percent * runs / 100, other_percent * other_runs / 100]).astype(int)
        table = np.array([counts, [runs, other_runs] - counts])
        return bool(fisher_exact(table)[1] < 0.01)  # type: ignore

    for name, paper in _PAPER_LOST.items():
        lost = rows[name]["percent_lost"][_MATCHED]
        agrees = not differ(lost, study.runs, paper, _PAPER_RUNS)
        claims.append(Claim(f"Tracks that {name} loses", f"{paper} of 100", f"{lost:.2f}%", agrees))
    others = [rms[name] for name in ("A1", "A2", "A3")]
    simplified, lost = rows["A1s"]["rms_at_270"], rows["A1"]["percent_lost"]
    # The same runs serve both filters, so the error of one overstates that of their difference.
    margin = 2 * study.scores["A1"].overall_rms.stderr[_MATCHED]
    return claims + [
        Claim(
            "A1s has the largest RMS error",
            "worst",
            f"{rms['A1s']:.4f} against {max(others):.4f}",
            bool(rms["A1s"] > max(others)),
        ),
        Claim(
            "A1, A2 and A3 have much the same RMS error",
            "little to choose",
            f"within {max(others) / min(others) - 1:.1%}",
            bool(max(others) < 1.1 * min(others)),
        ),
        Claim(
            "A1s is best at a rho above the true one",
            "above 0.1",
            f"at {study.rhos[np.argmin(simplified)]:g}",
            bool(np.argmin(simplified) > _MATCHED),
        ),
        Claim(
            "Rho does not affect A1's track loss",
            "unaffected",
            f"{lost[_LOW]:.2f}% at 0.01, {lost[_HIGH]:.2f}% at 0.2",
            not differ(lost[_LOW], study.runs, lost[_HIGH], study.runs),
        ),
        Claim(
            "A2 has a smaller RMS error than A1",
            "A2 is best",
            f"{rms['A2']:.4f} against {rms['A1']:.4f}",
            bool(rms["A2"] < rms["A1"] - margin),
        ),
        Claim(
            "From the cheapest", "A3, A2, A1s, A1", ", ".join(sorted(cost, key=cost.__getitem__))
        ),
        Claim("The cost of A3, over that of A1", "0.67", f"{cost['A3']:.2f}"),
    ]
