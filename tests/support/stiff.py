"""Five stiff kinetic problems, with simulated records and SciPy's answers.

Each starts at t = 0 from a known state. The constants are named k1, k2, ... A right-hand side
uses only indexing and arithmetic, so that JAX, NumPy and CasADi can all evaluate it.
"""

import functools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import bucy

FOLDER = Path(__file__).parents[1] / "data" / "stiff"


def robertson(x, k):
    slow, fast, back = k[0] * x[0], k[1] * x[1] * x[1], k[2] * x[1] * x[2]
    return [back - slow, slow - fast - back, fast]


def hires(x, k):
    bound = k[2] * x[5] * x[7] - (1.38 + k[1]) * x[6]
    return [
        -k[0] * x[0] + k[1] * x[1] + 8.32 * x[2] + 0.0007,
        k[0] * x[0] - (8.32 + k[1]) * x[1],
        -(8.32 + k[0]) * x[2] + k[1] * x[3] + 0.035 * x[4],
        8.32 * x[1] + k[0] * x[2] - (0.69 + k[1]) * x[3],
        -(k[0] + 0.035) * x[4] + k[1] * x[5] + k[1] * x[6],
        -k[2] * x[5] * x[7] + 0.69 * x[3] + k[0] * x[4] - k[1] * x[5] + 0.69 * x[6],
        bound,
        -bound,
    ]


def radical(x, k):
    start, growth, transfer = 1.2 * k[0] * x[0], k[1] * x[1], k[2] * x[1]
    death = 1e7 * x[2] + transfer
    return [
        -k[0] * x[0],
        -(growth + transfer) * x[2],
        start - 1e7 * x[2] * x[2],
        start + (growth + transfer) * x[2] - death * x[3],
        start + growth * (2 * x[3] + x[2]) + transfer * x[2] - death * x[4],
        death * x[2],
        death * x[3],
        death * x[4],
    ]


def terpolymer(x, k):
    m1, m2, m3, catalyst, p, q, r = (x[i] for i in range(7))
    start_1, start_2 = k[0] * m1 * catalyst, k[1] * m2 * catalyst
    p1, p2, p3 = k[2] * m1 * p, k[3] * m2 * p, k[4] * m3 * p
    q1, q2, r1 = k[5] * m1 * q, k[6] * m2 * q, k[7] * m1 * r
    starts, growth_1, growth_2 = start_1 + start_2, p1 + q1 + r1, p2 + q2
    sources = [
        3.0 - start_1 - growth_1,
        2.0 - start_2 - growth_2,
        0.5 - p3,
        0.001 - k[8] * catalyst - starts,
        start_1 + q1 + r1 - p2 - p3 - k[9] * p,
        start_2 + p2 - q1 - k[10] * q,
        p3 - r1 - k[11] * r,
        starts + growth_1,
        starts + growth_2,
        starts + p3,
    ]
    return [source - x[i] for i, source in enumerate(sources)]


# Reactants, products and the constant. Species are numbered from 1.
POLLU = (
    ((1,), (2, 3), 0.35),
    ((2, 4), (1,), 26.6),
    ((5, 2), (1, 6), 12300.0),
    ((7,), (5, 5, 8), 8.6e-4),
    ((7,), (8,), 8.2e-4),
    ((7, 6), (5, 8), 15000.0),
    ((9,), (5, 8, 10), 1.3e-4),
    ((9, 6), (11,), 24000.0),
    ((11, 2), (1, 10, 12), 16500.0),
    ((11, 1), (13,), 9000.0),
    ((13,), (1, 11), 0.022),
    ((10, 2), (1, 14), 12000.0),
    ((14,), (5, 7), 1.88),
    ((1, 6), (15,), 16300.0),
    ((3,), (4,), 4.8e6),
    ((4,), (16,), 3.5e-4),
    ((4,), (3,), 0.0175),
    ((16,), (6, 6), 1e8),
    ((16,), (3,), 4.44e11),
    ((17, 6), (5, 18), 1240.0),
    ((19,), (2,), 2.1),
    ((19,), (1, 3), 5.78),
    ((1, 4), (19,), 0.0474),
    ((19, 1), (20,), 1780.0),
    ((20,), (1, 19), 3.12),
)


def pollu(x, k):
    terms = [[] for _ in range(20)]
    for j, (reactants, products, _) in enumerate(POLLU):
        rate = math.prod((x[i - 1] for i in reactants), start=k[j])
        for i in reactants:
            terms[i - 1].append(-rate)
        for i in products:
            terms[i - 1].append(rate)
    return [sum(row[1:], row[0]) for row in terms]


class Problem(NamedTuple):
    rates: Callable
    """A function of the state and the constants, which returns a list."""
    constants: tuple[float, ...]
    start: tuple[float, ...]
    measured: tuple[int, ...]
    """The places of the measured states, from 0."""
    noise: tuple[float, ...]


_SMOG = {2: 0.2, 4: 0.04, 7: 0.1, 8: 0.3, 9: 0.01, 17: 0.007}
PROBLEMS = {
    "robertson": Problem(
        robertson, (0.04, 3e7, 1e4), (1.0, 0.0, 0.0), (0, 1, 2), (0.01, 5e-7, 0.01)
    ),
    "hires": Problem(
        hires,
        (1.71, 0.43, 280.0),
        (1.0, *[0.0] * 6, 0.0057),
        tuple(range(8)),
        (0.01, 0.002, 2e-4, 0.005, 0.002, 0.01, 1e-4, 1e-4),
    ),
    "radical": Problem(
        radical, (1e-5, 1e3, 0.02), (0.01, 9.0, *[0.0] * 6), (1, 5, 7), (0.05, 2e-5, 1e3)
    ),
    "terpolymer": Problem(
        terpolymer,
        (50.0, 20.0, 2e4, 4e3, 2e3, 3e4, 1e3, 1e4, 2.0, 5.0, 8.0, 3.0),
        (1.0, 1.0, 0.5, *[0.0] * 7),
        (0, 1, 2, 7, 8, 9),
        (0.02, 0.02, 0.01, 0.02, 0.01, 0.002),
    ),
    "pollu": Problem(
        pollu,
        tuple(constant for _, _, constant in POLLU),
        tuple(_SMOG.get(i, 0.0) for i in range(1, 21)),
        (0, 1, 3, 6),
        (1e-3, 2e-3, 1e-4, 1e-3),
    ),
}
NAMES = tuple(PROBLEMS)


def constants(name):
    """The true constants, by name."""
    return {f"k{j}": value for j, value in enumerate(PROBLEMS[name].constants, start=1)}


def table(name):
    """The record's times and readings, in NumPy."""
    rows = np.loadtxt(FOLDER / f"{name}.csv", delimiter=",", skiprows=1)
    return rows[:, 0], rows[:, 1:]


def record(name):
    return bucy.Samples(*table(name))


def reference(name):
    return json.loads((FOLDER / "reference.json").read_text())[name]


def noise_level(name):
    """With state noise, the diffusion is this times the state."""
    return 0.05 / math.sqrt(table(name)[0][-1])


def model(name, noisy=False):
    """The model at its true constants."""
    problem = PROBLEMS[name]
    drift, diffusion, sensor = _functions(name)
    return bucy.Model(
        drift,
        diffusion if noisy else 0.0,
        sensor,
        np.array(problem.noise),
        bucy.Gaussian(np.array(problem.start), 0.0),
        t0=0.0,
        params={key: bucy.positive(value) for key, value in constants(name).items()},
    )


@functools.cache
def _functions(name):
    """The same functions each time, so that a model that is built again compiles nothing."""
    problem, keys, level = PROBLEMS[name], tuple(constants(name)), noise_level(name)

    def drift(t, x, u, p):
        return jnp.stack(problem.rates([x[i] for i in range(x.size)], [p[key] for key in keys]))

    def diffusion(t, x, u, p):
        return level * x

    def sensor(t, x, u, p):
        return jnp.stack([x[i] for i in problem.measured])

    return drift, diffusion, sensor
