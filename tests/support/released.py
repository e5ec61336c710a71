"""The programs that wrote `tests/data/release_0.1.0/`. They use only that release's interface."""

import functools
import json
import pathlib

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import bucy

FOLDER = pathlib.Path(__file__).parents[1] / "data" / "release_0.1.0"
T = np.linspace(0.0, 4.0, 9)
RECORD = bucy.Samples(T, [0.03, 0.52, 0.77, 0.86, 0.91, 0.85, 0.81, 0.70, 0.66])
STORED_ROWS, STORED_RUNS, RUNS = 5, 16, 32


def series_reaction(t, x, u, p):
    return jnp.array([-p["k1"] * x[0] ** 2, p["k1"] * x[0] ** 2 - p["k2"] * x[1]])


def model(diffusion, variance):
    return bucy.Model(
        series_reaction,
        diffusion,
        sensor=lambda t, x, u, p: x[1:],
        noise=0.03,
        prior=bucy.Gaussian([2.0, 0.0], variance),
        params={"k1": bucy.positive(0.4), "k2": bucy.positive(0.3)},
        states=("A", "B"),
    )


MODELS = {"sde": model(0.02, 1e-3), "ode": model(0.0, 0.0)}
STUDIES = {
    "sde": ("sde", "samples"),
    "ode": ("ode", "samples"),
    "increments": ("sde", "increments"),
}


def default_filter(name):
    return bucy.ExtendedFilter(MODELS[name])


def study(name, runs, **options):
    which, kind = STUDIES[name]
    t = T / 1000 if kind == "increments" else T
    filters = {"right": default_filter(which)}
    if name == "ode":
        filters["slow"] = filters["right"].with_params({"k2": 0.29})
    score = lambda truth, estimates: {"score": estimates["right"].log_likelihood}
    usual = {"runs": runs, "key": jax.random.key(3), "kind": kind, "measure": score, "chunk": 16}
    return bucy.monte_carlo(filters, MODELS[which], t, **(usual | options))


def filters(scale=1.0):
    """Filters of each family. Another `scale` gives the same structure, with other numbers."""
    sde, ode = (MODELS[name].with_params({"k1": 0.4 * scale}) for name in ("sde", "ode"))
    scalar, switching = bucy.catalog.low_noise(0.1 * scale), bucy.catalog.telegraph(0.1 * scale)
    network = bucy.reaction_network(
        ["A -> B, k"], {"k": 0.5 * scale}, {"A": 1.0}, measured=["B"], noise=0.1
    )
    return {
        "sde": bucy.ExtendedFilter(sde),
        "ode": bucy.ExtendedFilter(ode),
        "fixed steps": bucy.UnscentedFilter(sde, solver=diffrax.Heun(), dt=0.05 * scale),
        "network": bucy.PolynomialFilter(network, rtol=1e-8 * scale),
        "reactor": bucy.PolynomialFilter(bucy.catalog.terpolymer(noise=0.05 * scale)),
        "mixed": bucy.MixedFilter(sde),
        "lifted": bucy.LiftedFilter(bucy.catalog.cubic_sensor(), rtol=1e-7 * scale),
        "imm": bucy.IMMFilter(switching),
        "equivalent": bucy.EquivalentKalmanFilter(switching),
        "gain": bucy.BoundOptimalFilter(scalar, (0.0, 1.0)),
        "grid": bucy.GridFilter(scalar, bounds=(-4.0 * scale, 4.0), points=41),
    }


def rows(start, stop=None):
    return bucy.Samples(RECORD.t[start:stop], RECORD.y[start:stop])


@functools.cache
def results():
    """What the release itself computed when it went on from its files."""
    return json.loads((FOLDER / "results.json").read_text())


def write():
    """Run this only with release 0.1.0."""
    found = {}
    for name in STUDIES:
        study(name, STORED_RUNS, checkpoint=FOLDER / f"study_{name}.npz")
        whole = study(name, RUNS)
        errors = {label: value.tolist() for label, value in whole.mean_mse.items()}
        found[f"study_{name}"] = {"mean_mse": errors, "score": whole.measured["score"].item()}
    for name in MODELS:
        online = bucy.Online(default_filter(name)).extend(rows(0, STORED_ROWS))
        online.save(FOLDER / f"online_{name}.json")
        end = online.extend(rows(STORED_ROWS))
        labels = ("mean", "cov", "log_likelihood")
        found[f"online_{name}"] = {label: getattr(end, label).tolist() for label in labels}
    fitted = bucy.fit(default_filter("ode"), RECORD)
    fitted.save(FOLDER / "fit.json")
    eqx.tree_serialise_leaves(FOLDER / "filters.eqx", filters())
    (FOLDER / "results.json").write_text(json.dumps(found, indent=1) + "\n")
