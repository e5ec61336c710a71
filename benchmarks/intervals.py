"""How often the 95% intervals of the reference experiment cover the true constants.

Usage: python benchmarks/intervals.py [experiments]
"""

import sys

import diffrax
import jax
import numpy as np
from tqdm import trange

import bucy


def main(experiments=200):
    jax.config.update("jax_enable_x64", True)
    covered, converged = [], 0
    for seed in trange(experiments, disable=None):
        trial = bucy.catalog.terpolymer_experiment(jax.random.key(seed))
        flt = bucy.PolynomialFilter(trial.model, solver=diffrax.Heun(), dt=0.02)
        result = bucy.fit(flt, trial.data)
        converged += result.converged
        covered.append(
            [
                result.verdicts[name] == "determined" and lower <= trial.truth[name] <= upper
                for name, (lower, upper) in result.intervals.items()
            ]
        )
    for name, share in zip(result.labels, np.mean(covered, axis=0), strict=True):
        print(f"{name:6} {share:.1%}")
    share, error = np.mean(covered), np.mean(covered, axis=1).std(ddof=1) / np.sqrt(experiments)
    print(f"All    {share:.1%} ± {error:.1%}; {converged} of {experiments} fits converged.")
    return 0 if 0.93 <= share <= 0.97 else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
