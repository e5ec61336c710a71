"""The CD8 T cell model of Crauste and others (2017), whose pathogen blows up near the optimum.

The measurements and the nominal values are those of the PEtab benchmark collection.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import bucy
from support.files import data_path

STATES = ("Naive", "EarlyEffector", "LateEffector", "Memory", "Pathogen")


def _table(kind):
    name = "Crauste_CellSystems2017"
    return pd.read_csv(data_path(f"petab/published/{name}/{kind}_{name}.tsv"), sep="\t")


def _drift(t, x, u, p):
    naive, early, late, _, pathogen = x
    activation = p["delta_NE"] * naive * pathogen
    killing = p["mu_PE"] * early + p["mu_PL"] * late + p["mu_P"]
    return jnp.stack(
        [
            -p["mu_N"] * naive - activation,
            activation + (p["rho_E"] * pathogen - p["mu_EE"] * early - p["delta_EL"]) * early,
            p["delta_EL"] * early - (p["mu_LL"] * late + p["mu_LE"] * early + p["delta_LM"]) * late,
            p["delta_LM"] * late,
            (p["rho_P"] * pathogen - killing) * pathogen,
        ]
    )


def _sensor(t, x, u, p):
    return x[:4]


def _noise(t, x, u, p):
    return u


def problem():
    """The model at its nominal values, and the record, whose inputs are the deviations."""
    rows = _table("measurementData")
    channels = [f"observable_{name}" for name in STATES[:4]]
    y, sd = (
        rows.pivot(index="time", columns="observableId", values=column)[channels]
        for column in ("measurement", "noiseParameters")
    )
    t = y.index.to_numpy(float)
    deviations = bucy.Inputs(np.r_[0, t], np.vstack([np.ones(4), sd.fillna(1.0)]))
    params = {
        row.parameterId: bucy.bounded(row.nominalValue, row.lowerBound, row.upperBound)
        for row in _table("parameters").itertuples()
    }
    prior = bucy.Gaussian([8090.0, 0, 0, 0, 1], 0.0)
    model = bucy.Model(_drift, 0.0, _sensor, _noise, prior, t0=0.0, params=params, inputs=channels)
    return model, bucy.Samples(t, y.to_numpy(), deviations)
