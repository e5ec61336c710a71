"""The claims of Perez, Perez and Soto (2010), judged against the measurements."""

from typing import TypedDict

import numpy as np
from jaxtyping import Array

from ...driver.estimate import Estimate
from ...simulation.run import Simulation
from ...studies.result import Study
from ..claim import Claim

TIMES = (1, 3)
# An estimate has converged if it has lost this share of its first error.
_CONVERGED = 0.9


class Results(TypedDict):
    """One filter's mean square error at each of `TIMES`."""

    t: tuple[int, ...]
    mse: np.ndarray
    mse_stderr: np.ndarray
    diverged: int


def perez_results(study: Study) -> dict[str, Results]:
    at = [np.argmin(abs(study.t - time)) for time in TIMES]
    return {
        name: {
            "t": TIMES,
            "mse": study.measured[name][at],
            "mse_stderr": study.measured_stderr[name][at],
            "diverged": study.diverged[name],
        }
        for name in study.names
    }


def perez_claims(truth: Simulation, lifted: Estimate, study: Study) -> list[Claim]:
    x, rows = np.asarray(truth.x)[:, 0], perez_results(study)
    last = {name: row["mse"][-1] for name, row in rows.items()}
    margin = 3 * rows["grid"]["mse_stderr"][-1]
    against_optimum = lambda name: (
        f"MSE {last[name]:.3f} at t = 3; the optimum is {last['grid']:.3f}"
    )

    def converges(name: str, estimate: Array, true: np.ndarray, paper: str) -> Claim:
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
