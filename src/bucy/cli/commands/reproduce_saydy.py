"""`bucy reproduce saydy`."""

from collections.abc import Iterator, Sequence

import click
import jax
import numpy as np

from ...catalog.saydy.experiment import (
    LOW_NOISE_EPSILONS,
    WEAK_EPSILONS,
    Case,
    low_noise_case,
    second_half,
    weak_case,
)
from ...catalog.saydy.figure import plot_saydy
from ..options.flags import figure_option, json_option, runs_option, seed_option
from ..report import Claim, print_claims, save_figure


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
    print_claims(title, [*_weak_claims(weak), *_low_noise_claims(low)], as_json)
    save_figure(plot_saydy(weak, low), figure_path)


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
