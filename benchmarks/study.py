"""Monte Carlo studies: speed against NumPy, growth with the number of runs, and memory.

python benchmarks/study.py [browne] [growth] [memory] [--json PATH]

The exit status is 1 if a target is missed.
"""

import argparse
import json
import resource
import subprocess
import sys
import time

import browne_numpy as plain
import diffrax
import jax
import numpy as np

import bucy

jax.config.update("jax_enable_x64", True)
KEY = jax.random.key(0)


def browne_study():
    model = bucy.catalog.telegraph(plain.RHO, plain.R**0.5, plain.RATE, bucy.Gaussian(0.0, 0.0))
    euler = {"solver": diffrax.Euler(), "dt": plain.DT}
    filters = {
        "A1": bucy.IMMFilter(model, **euler),
        "A1s": bucy.SimplifiedIMMFilter(model, **euler),
        "A2": bucy.SwitchingMomentFilter(model, **euler),
        "A3": bucy.EquivalentKalmanFilter(model, **euler),
    }
    t = plain.DT * np.arange(plain.STEPS + 1)
    schedule = bucy.Schedule(t[[0, *plain.SWITCHES]], ("up", "down", "up", "down"))
    return lambda runs: bucy.monte_carlo(
        filters, model, t, runs=runs, key=KEY, schedule=schedule, progress=False, **euler
    )


def cubic_study(runs):
    model = bucy.catalog.cubic_sensor()
    kinds = (bucy.PolynomialFilter, bucy.ExtendedFilter, bucy.LiftedFilter)
    filters = {kind.__name__: kind(model, dt=0.01) for kind in kinds}
    t = np.linspace(0, 3, 301)
    return bucy.monte_carlo(
        filters, model, t, runs=runs, key=KEY, kind="increments", progress=False
    )


def timed(work):
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return time.perf_counter() - wall, time.process_time() - cpu, result


def best_of(repeats, *works):
    """The least wall and processor seconds of each. They take turns, to meet the same load."""
    rounds = [[timed(work)[:2] for work in works] for _ in range(repeats)]
    return np.min(rounds, axis=0).tolist()


def browne(runs=10_000):
    ours = browne_study()
    first, _, study = timed(lambda: ours(runs))
    for name, (curves, lost) in plain.study(runs).items():
        mse, theirs = study.mse[name][1:, 0].mean(), curves[:, 1, 0].mean()
        print(
            f"  {name:4} RMS {mse**0.5:.4f}, lost {study.lost[name]:4} on {study.backends[name]};"
            f"  NumPy {theirs**0.5:.4f}, lost {lost:4}"
        )
        assert abs(mse / theirs - 1) < 0.05, "the two do not do the same work"
    (wall, cpu), (their_wall, their_cpu) = best_of(5, lambda: ours(runs), lambda: plain.study(runs))
    return {
        "first call, s": first,
        "bucy, s": wall,
        "NumPy, s": their_wall,
        "bucy, processor s": cpu,
        "NumPy, processor s": their_cpu,
        "times as fast": their_wall / wall,
        "target": "at least 3",
        "met": their_wall / wall >= 3,
    }


def growth(runs=10_000):
    ours = browne_study()
    ours(runs)
    (few, _), (many, _) = best_of(3, lambda: ours(runs), lambda: ours(10 * runs))
    figures = {f"{runs:,} runs, s": few, f"{10 * runs:,} runs, s": many, "ratio": many / few}
    return figures | {"target": "at most 12", "met": many / few <= 12}


def memory(runs=100_000):
    """In a process of its own, so that the peak is the study's."""
    command = [sys.executable, __file__, "--cubic", str(runs)]
    figures = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return figures | {"target": "under 1,000 MB", "met": figures["peak, MB"] < 1000}


def peak_megabytes():
    try:
        # On Linux, ru_maxrss would start from the peak of the parent process.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6
    except FileNotFoundError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main():
    parts = {"browne": browne, "growth": growth, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--json", help="a file for the figures")
    parser.add_argument("--cubic", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if set(options.parts) - set(parts):
        parser.error(f"the parts are: {', '.join(parts)}")
    if options.cubic:
        wall, cpu, study = timed(lambda: cubic_study(options.cubic))
        figures = {"runs": study.runs, "diverged": sum(study.diverged.values()) + study.failed}
        print(json.dumps(figures | {"s": wall, "processor s": cpu, "peak, MB": peak_megabytes()}))
        return 0
    results = {}
    for name in options.parts or parts:
        print(name, flush=True)
        results[name] = parts[name]()
        for label, value in results[name].items():
            print(f"  {label}: {value:.4g}" if isinstance(value, float) else f"  {label}: {value}")
    if options.json:
        with open(options.json, "w") as file:
            json.dump({"format_version": 1, **results}, file, indent=2)
    return int(not all(figures["met"] for figures in results.values()))


if __name__ == "__main__":
    sys.exit(main())
