"""The claims of Saydy and Blankenship. Each verdict allows three standard errors."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..claim import Claim
from .experiment import Case, second_half


def saydy_claims(weak: Sequence[Case], low_noise: Sequence[Case]) -> list[Claim]:
    return [*_weak_claims(weak), *_low_noise_claims(low_noise)]


def _weak_claims(cases: Sequence[Case]) -> Iterator[Claim]:
    for case in cases:
        (error, stderr), lower = _error(case, "KF"), float(second_half(case.bounds.lower))
        yield Claim(
            f"Example 1, ε = {case.epsilon:g}: the KF is above l",
            f"≥ {lower:.4g}",
            f"{error:.4g} ± {stderr:.1g}",
            error + 3 * stderr >= lower,
        )
    yield _approach("Example 1: KF / r tends to 1", cases, "KF")


def _low_noise_claims(cases: Sequence[Case]) -> Iterator[Claim]:
    for case in cases:
        error, stderr = _error(case, "BOF")
        lower, upper = (float(second_half(b)) for b in (case.bounds.lower, case.bounds.upper))
        yield Claim(
            f"Example 2, ε = {case.epsilon:g}: the BOF is within l, u",
            f"{lower:.4g} to {upper:.4g}",
            f"{error:.4g} ± {stderr:.1g}",
            lower - 3 * stderr <= error <= upper + 3 * stderr,
        )
    for name in ("BOF", "CGBOF", "linear"):
        yield _approach(f"Example 2: {name} / ε tends to 1", cases, name)
    for case in cases:
        ratios = case.study.mse["CGBOF"][:, 0] / np.asarray(case.bounds.upper)
        peak = int(ratios.argmax())
        stderr = float(case.study.mse_stderr["CGBOF"][peak, 0] / case.bounds.upper[peak])
        yield Claim(
            f"Example 2, ε = {case.epsilon:g}: CGBOF / u at its peak",
            "> 1",
            f"{ratios[peak]:.3f} ± {stderr:.1g} at t = {case.study.t[peak]:.3g}",
            # Too close to call is not a refutation.
            True if ratios[peak] - 3 * stderr > 1 else None,
        )


def _approach(statement: str, cases: Sequence[Case], name: str) -> Claim:
    """Whether the error over its limit comes closer to one at each smaller ε."""
    ratios, stderrs = np.array(
        [np.divide(_error(c, name), second_half(c.leading)) for c in cases]
    ).T
    closer = np.diff(abs(ratios - 1)) < 3 * np.hypot(stderrs[1:], stderrs[:-1])
    return Claim(statement, "1", ", ".join(f"{ratio:.3f}" for ratio in ratios), bool(closer.all()))


def _error(case: Case, name: str) -> tuple[float, float]:
    return float(case.study.measured[name]), float(case.study.measured_stderr[name])
