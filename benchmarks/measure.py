"""Clocks, memory, and the form of a result."""

import json
import os
import pathlib
import resource
import subprocess
import sys
import time
from typing import NamedTuple

ROOT = pathlib.Path(__file__).resolve().parents[1]


class Figure(NamedTuple):
    """One line of results. `met` is None where there is no target."""

    label: str
    text: str
    met: bool | None = None
    cells: dict[str, str | float] | None = None
    """Its row in a table of docs/performance.md, by the headings of the columns."""


def tables(figures):
    """The rows that have the same columns, as one table of Markdown each."""
    rows = {}
    for figure in figures:
        if figure.cells:
            rows.setdefault(tuple(figure.cells), []).append(map(_rounded, figure.cells.values()))
    line = lambda cells: f"| {' | '.join(cells)} |"
    for header, own in rows.items():
        yield "\n".join(map(line, [header, ["---"] * len(header), *own]))


def _rounded(cell):
    """Two digits are all that a noisy machine gives."""
    if isinstance(cell, str | int):
        return str(cell)
    return f"{float(f'{cell:.2g}'):,.0f}" if cell >= 9.95 else f"{cell:#.2g}"


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_times(*works, rounds=5, span=0.2):
    """The least seconds of each, after a first call. They take turns, to meet the same load."""
    best = [seconds(work) for work in works]
    for _ in range(rounds):
        for k, work in enumerate(works):
            end = time.perf_counter() + span
            best[k] = min(best[k], seconds(work))
            while time.perf_counter() < end:
                best[k] = min(best[k], seconds(work))
    return best


def speedup(label, ours, theirs, target=None):
    ratio = theirs / ours
    text = f"{1e3 * ours:9.2f} ms against {1e3 * theirs:9.1f} ms: {ratio:6.1f} times as fast"
    cells = {"job": label, "bucy, ms": 1e3 * ours, "peer, ms": 1e3 * theirs, "times as fast": ratio}
    if target is None:
        return Figure(label, text, None, cells)
    return Figure(label, f"{text} (target {target})", ratio >= target, cells)


def within(label, elapsed, target):
    return Figure(label, f"{elapsed:9.2f} s (target {target})", elapsed <= target)


def growth(label, small, large):
    """The cost of ten times the work."""
    text = f"{1e3 * small:9.1f} ms to {1e3 * large:9.1f} ms: {large / small:.1f} times (target 12)"
    return Figure(label, text, large / small <= 12)


def memory(label, call):
    elapsed, megabytes = in_new_process(call)
    text = f"{megabytes:.0f} MB (target 1,000), {elapsed:.1f} s"
    return Figure(label, text, megabytes < 1000)


def in_new_process(call, checkout=ROOT):
    """The seconds that a call such as "module.function(1)" takes in a new process, and its peak MB.

    If the function returns something, that stands in place of the seconds. The process imports
    bucy from the `checkout`.
    """
    program = (
        f"import json, time, measure, {call.split('.')[0]}; start = time.perf_counter(); "
        f"own = {call}; "
        "print(json.dumps([own or time.perf_counter() - start, measure.peak_megabytes()]))"
    )
    settings = {
        "cwd": ROOT / "benchmarks",
        "env": os.environ | {"PYTHONPATH": str(checkout / "src")},
    }
    run = subprocess.run([sys.executable, "-c", program], check=True, stdout=-1, **settings)
    return json.loads(run.stdout.splitlines()[-1])


def peak_megabytes():
    try:
        # On Linux, ru_maxrss would start from the peak of the parent process.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6
    except FileNotFoundError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
