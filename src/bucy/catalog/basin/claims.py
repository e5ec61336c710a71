"""The claims of Basin and Alcorta García (2003), judged against the measurements."""

from collections.abc import Mapping

import numpy as np

from ...driver.estimate import Estimate
from ...simulation.run import Simulation
from ...studies.result import Study
from ..claim import Claim

_RANKED = ("bilinear", "mixed", "linearized")


def basin_results(
    truth: Simulation, estimates: Mapping[str, Estimate], study: Study
) -> dict[str, dict[str, object]]:
    """Each filter's errors in the paper's run and under white noise."""
    return {
        name: {
            "sinusoid_rms": _rms(error),
            "mse": study.measured[name],
            "mse_stderr": study.measured_stderr[name],
            "diverged": study.diverged[name],
        }
        for name, error in _errors(truth, estimates).items()
    }


def basin_claims(truth: Simulation, estimates: Mapping[str, Estimate], study: Study) -> list[Claim]:
    errors = _errors(truth, estimates)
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


def _errors(truth: Simulation, estimates: Mapping[str, Estimate]) -> dict[str, np.ndarray]:
    return {name: np.asarray(each.mean - truth.x) for name, each in estimates.items()}


def _rms(errors: np.ndarray, axis: int | None = None) -> np.ndarray:
    return np.sqrt(np.mean(errors**2, axis=axis))
