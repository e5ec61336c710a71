"""The claims of Browne (1994), judged against the measurements."""

from typing import TypedDict

import numpy as np

from ..claim import Claim
from .experiment import BrowneStudy

_PAPER_LOST = {"A1": 2, "A1s": 10, "A2": 1, "A3": 0}
_PAPER_RUNS = 100
SHOWN = _LOW, _MATCHED, _HIGH = 0, 9, 19
"""The rows of the study for ρ = 0.01, 0.1 and 0.2."""


class Results(TypedDict):
    """One filter's results. Each array has an entry for each ρ."""

    rho: np.ndarray
    rms_at_270: np.ndarray
    rms: np.ndarray
    percent_lost: np.ndarray
    steps_to_loss: np.ndarray
    failed: np.ndarray
    relative_cost: float


def browne_results(study: BrowneStudy) -> dict[str, Results]:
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


def browne_claims(study: BrowneStudy) -> list[Claim]:
    from scipy.stats import fisher_exact

    rows, claims = browne_results(study), []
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
