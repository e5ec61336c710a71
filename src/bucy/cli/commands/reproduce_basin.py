"""`bucy reproduce basin`."""

from typing import Any

import click
import jax
import numpy as np

from ...catalog.basin.experiment import basin_sinusoid, basin_study
from ...catalog.basin.figure import plot_basin
from ...studies.result import Study
from ..options.flags import figure_option, json_option, runs_option, seed_option
from ..report import Claim, print_claims, print_json, print_table, save_figure

_RANKED = ("bilinear", "mixed", "linearized")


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
    errors = {name: np.asarray(each.mean - truth.x) for name, each in estimates.items()}
    study = basin_study(jax.random.key(seed), runs)
    title = f"Basin and Alcorta García (2003): the paper's run, and {runs:,} under white noise"
    claims, rows = _claims(errors, study), _rows(errors, study)
    if as_json:
        print_json({"title": title, "claims": [c._asdict() for c in claims], "filters": rows})
    else:
        print_claims(title, claims)
        click.echo()
        header = ("filter", "RMS, sinusoid", "MSE, white noise", "its standard error", "diverged")
        print_table(header, [(name, *row.values()) for name, row in rows.items()])
    save_figure(plot_basin(truth, estimates), figure_path)


def _rms(errors: np.ndarray, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(errors**2, axis=axis))


def _rows(errors: dict[str, np.ndarray], study: Study) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "sinusoid_rms": _rms(error),
            "mse": study.measured[name],
            "mse_stderr": study.measured_stderr[name],
            "diverged": study.diverged[name],
        }
        for name, error in errors.items()
    }


def _claims(errors: dict[str, np.ndarray], study: Study) -> list[Claim]:
    rms = {name: _rms(error) for name, error in errors.items()}
    late = {name: _rms(error[len(error) // 2 :]) for name, error in errors.items()}
    first_two = {name: _rms(error[:, :2], axis=0) for name, error in errors.items()}
    ranked = lambda values: " < ".join(
        f"{name} {values[name]:.3f}" for name in sorted(_RANKED, key=values.__getitem__)
    )
    leads = lambda values: all(values["bilinear"] < values[name] for name in _RANKED[1:])
    pair = lambda name: "{:.3f}, {:.3f}".format(*first_two[name])
    return [
        Claim("The bilinear filter has the least RMS error", "best", ranked(rms), leads(rms)),
        Claim(
            "The linearized filter does not converge",
            "fails",
            f"RMS {late['linearized']:.3f} from t = 5 on, against {late['bilinear']:.3f}",
            bool(late["linearized"] > 1.5 * late["bilinear"]),
        ),
        Claim(
            "The mixed filter is the better on the first two states",
            "better",
            f"{pair('mixed')} against {pair('bilinear')}",
            bool((first_two["mixed"] < first_two["bilinear"]).all()),
        ),
        Claim(
            "The mixed filter is close to the bilinear",
            "very close",
            f"{rms['mixed'] / rms['bilinear'] - 1:.0%} more RMS error",
        ),
        Claim(
            "The bilinear filter is best of the three under white noise too",
            "not tried",
            ranked(study.measured),
            leads(study.measured),
        ),
        Claim(
            "The extended Kalman filter, for comparison",
            "not tried",
            f"RMS {rms['extended']:.3f}; MSE {study.measured['extended']:.3f} under white noise",
        ),
    ]
