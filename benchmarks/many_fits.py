"""`fit_each` against a loop of `fit`, and the time that the command takes to start."""

import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from measure import Figure, memory, seconds, speedup, within

import bucy

jax.config.update("jax_enable_x64", True)


def tutorial(count):
    """The filter of the manual's first fit, and a batch of simulated runs of its experiment."""
    model = bucy.Model(
        drift=lambda t, x, u, p: p["k"] * x[0] ** 2 * jnp.array([-2.0, 1.0]),
        diffusion=0.002,
        sensor=lambda t, x, u, p: x[:1],
        noise=lambda t, x, u, p: p["sd"],
        prior=bucy.Gaussian([1.0, 0.0], 0.0),
        t0=0.0,
        params={"k": bucy.positive(1.0), "sd": bucy.positive(0.1)},
    )
    truth = model.with_params({"k": 0.3, "sd": 0.02})
    t = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12])
    keys = jax.random.split(jax.random.key(0), count)
    batch = jax.vmap(lambda key: bucy.simulate(truth, t, key=key).data)(keys)
    return bucy.PolynomialFilter(model), batch


def reactor(count):
    """The filter of `bucy demo`, and reference experiments, each with its own constants."""
    trials = [bucy.catalog.terpolymer_experiment(jax.random.key(seed)) for seed in range(count)]
    flt = bucy.PolynomialFilter(trials[0].model, solver=diffrax.Heun(), dt=0.02)
    return flt, [trial.data for trial in trials]


def race(label, flt, batch, sample, target):
    """Both are compiled first. The loop fits the first `sample` records, and its time is scaled."""
    records, found = list(batch[:sample]), {}
    bucy.fit(flt, records[0], progress=False)
    bucy.fit_each(flt, batch[:64], progress=False)
    ours = seconds(lambda: found.update(each=bucy.fit_each(flt, batch, progress=False)))
    loop = seconds(lambda: found.update(loop=[bucy.fit(flt, r, progress=False) for r in records]))
    yield speedup(f"{len(batch):,} {label}", ours, loop * len(batch) / len(records), target)
    fits, gaps = found["each"], []
    for index, one in enumerate(found["loop"]):
        assert fits[index].verdicts == one.verdicts
        gap = np.abs(fits.estimates[index] - one.estimates) / np.sqrt(np.diag(one.cov))
        gaps += gap[np.array(list(one.verdicts.values())) == "determined"].tolist()
    text = f"{max(gaps):9.1e} standard errors, in {len(records)} fits (target 0.01)"
    yield Figure("  largest difference", text, max(gaps) <= 0.01)
    yield Figure("  converged", f"{fits.converged.sum():9,} of {len(fits):,}")


def fit_many(count):
    assert bucy.fit_each(*tutorial(count), progress=False).converged.mean() > 0.99


def each():
    yield from race("tutorial records", *tutorial(1000), sample=200, target=10)
    yield from race("reactor experiments", *reactor(200), sample=40, target=3)


def each_memory():
    yield memory("10,000 tutorial records", "many_fits.fit_many(10_000)")


def start_up():
    command = [sys.executable, "-m", "bucy", "--help"]
    run = lambda: subprocess.run(command, check=True, capture_output=True)
    yield within("bucy --help", float(np.median([seconds(run) for _ in range(7)])), 0.5)


PARTS = {"fit-each": each, "fit-each-memory": each_memory, "help": start_up}
