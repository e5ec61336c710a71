"""Stiff mass-action networks at default settings, against SciPy."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import bucy

NOISE = 0.01
T = np.geomspace(1e-3, 100, 11)


class Network(NamedTuple):
    reactions: list
    """Pairs of reactants and products, each a tuple of places."""
    constants: np.ndarray
    start: np.ndarray
    band: int | None = None
    """The Jacobian's half width, if Radau's dense factors would take minutes."""

    def model(self, **options):
        species = [f"S{i}" for i in range(self.start.size)]
        side = lambda places: " + ".join(species[i] for i in places)
        lines = [f"{side(a)} -> {side(b)}, k{j}" for j, (a, b) in enumerate(self.reactions)]
        params = {f"k{j}": k for j, k in enumerate(self.constants.tolist())}
        prior = dict(zip(species, self.start.tolist(), strict=True))
        return bucy.reaction_network(
            lines, params, prior, species=species, noise=NOISE, t0=0.0, **options
        )

    def path(self, constants):
        n, count = self.start.size, len(self.reactions)
        change = np.transpose([_counts(b, n) - _counts(a, n) for a, b in self.reactions])
        # The place n holds a 1, for reactions of first order.
        first, second = np.transpose([(*a, n)[:2] for a, _ in self.reactions])

        def field(t, x):
            x = np.append(x, 1)
            return change @ (constants * x[first] * x[second])

        def jacobian(t, x):
            x, slopes = np.append(x, 1), np.zeros((count, n + 1))
            slopes[range(count), first] += constants * x[second]
            slopes[range(count), second] += constants * x[first]
            return change @ slopes[:, :n]

        options = {"method": "Radau", "rtol": 1e-9, "jac": jacobian}
        if self.band:
            options = {"method": "LSODA", "rtol": 1e-10, "lband": self.band, "uband": self.band}
        span = (0, T[-1])
        return integrate.solve_ivp(field, span, self.start, t_eval=T, atol=1e-12, **options).y.T


def _counts(places, n):
    return np.bincount(places, minlength=n)


def random_network(seed):
    """Twelve reactions among seven species. Each conserves mass, so that nothing blows up."""
    rng, masses = np.random.default_rng(seed), np.array([1, 1, 1, 2, 2, 3, 3])
    sides = [s for k in (1, 2) for s in itertools.combinations_with_replacement(range(7), k)]
    mass = lambda side: masses[list(side)].sum()
    possible = [(a, b) for a, b in itertools.permutations(sides, 2) if mass(a) == mass(b) <= 4]
    reactions = [possible[j] for j in rng.choice(len(possible), 12, replace=False)]
    exponents = rng.permutation([-3, 8, *rng.uniform(-3, 8, 10)])
    return Network(reactions, 10.0**exponents, rng.uniform(0.2, 1, 7) * (rng.random(7) < 0.7))


def check_against_scipy(network, measured, seed=0, **options):
    """The path, the log-likelihood, and its slope along a random direction in the logarithms."""
    rng, k = np.random.default_rng(seed), network.constants
    path = network.path(k)
    y = path[:, measured] + NOISE * rng.normal(size=(len(T), len(measured)))
    wanted = lambda path: stats.norm.logpdf(y, path[:, measured], NOISE).sum()
    model = network.model(measured=[f"S{i}" for i in measured])
    flt, data = bucy.ExtendedFilter(model, **options), bucy.Samples(T, y)

    estimate = flt(data)
    assert estimate.backend == "native"
    np.testing.assert_allclose(estimate.mean, path, rtol=1e-5, atol=1e-8)
    value, gradient = jax.value_and_grad(lambda p: flt.with_params(p).log_likelihood(data))(
        model.params
    )
    assert value == pytest.approx(wanted(path), abs=1e-3)
    in_logs = k * np.array([gradient[f"k{j}"] for j in range(k.size)])
    direction, h = rng.normal(size=k.size), 1e-4
    ahead, behind = (wanted(network.path(k * np.exp(s * direction))) for s in (h, -h))
    size = np.linalg.norm(in_logs)
    assert in_logs @ direction == pytest.approx((ahead - behind) / (2 * h), abs=1e-3 * size)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_random_network(seed):
    check_against_scipy(random_network(seed), list(range(7)), seed)


@pytest.mark.slow
def test_a_sparse_network_of_150_species_stays_on_the_kernel():
    rng, n = np.random.default_rng(0), 150
    chain = [((i,), (i + 1,)) for i in range(n - 1)]
    pairs = [((i, i + 3), (i + 1, i + 5)) for i in range(0, n - 5, 3)]
    constants = 10.0 ** rng.uniform(-1, 7, len(chain + pairs))
    network = Network(chain + pairs, constants, rng.uniform(0.1, 1, n), band=5)
    check_against_scipy(network, list(range(0, n, 7)), solver=bucy.Rosenbrock())
