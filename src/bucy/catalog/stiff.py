"""The terpolymer reactor with fast propagation, which makes its equations stiff."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from ..common.random import generator
from ..common.types import Input, Params, State, Time
from ..data.records import Inputs
from ..models.gaussian import Gaussian
from ..models.model import Model
from ..simulation.run import simulate
from ..solvers.rosenbrock import Rosenbrock
from .basin.model import RATE_CONSTANTS, STATES, Noise, Trial, terpolymer

CONSTANTS = (50.0, 20.0, 2e4, 4e3, 2e3, 3e4, 1e3, 1e4, 2.0, 5.0, 8.0, 3.0)
PROPAGATION = ("K_11", "K_12", "K_13", "K_21", "K_22", "K_31")
MEASURED = ("C_m1", "C_m2", "C_m3", "lambda_100", "lambda_010", "lambda_001")
FEEDS = (3.0, 2.0, 0.5, 0.001)
SENSOR_NOISE = (0.02, 0.02, 0.01, 0.02, 0.01, 0.002)


def fast_terpolymer(
    diffusion: Noise = 0.0,
    noise: Noise = SENSOR_NOISE,
    feeds: ArrayLike | Sequence[float] | None = FEEDS,
) -> Model:
    """The reactor of `terpolymer`, with rate constants from 2 to 30,000.

    As in a plant, only the three monomers and the three bulk moments are measured. The reactor
    starts at t = 0 with monomers (1, 1, 0.5) and nothing else. The constants are made up, to have
    a realistic spread.

    Args:
        diffusion: The state noise, in any form that `Model` takes. With none, the model is an ODE.
        noise: The noise of the six sensors, likewise.
        feeds: Constant molar flows of the three monomers and the catalyst. With `None`, they are
            the model's inputs.
    """
    start = Gaussian(np.array([1.0, 1.0, 0.5, *[0.0] * 7]), 0.0)
    model = terpolymer(diffusion, prior=start, feeds=feeds)
    model = model.replace(sensor=_plant_sensors, noise=noise, outputs=MEASURED, t0=0.0)
    return model.with_params(dict(zip(RATE_CONSTANTS, CONSTANTS, strict=True)))


def fast_terpolymer_experiment(key: PRNGKeyArray) -> Trial:
    """Simulate 400 samples over 20 residence times, with state noise and stepped feeds.

    At every whole time, each feed is set anew to a third of its usual value or to twice that value.
    The trial's model has each propagation constant at 5,000, from which to start a fit.
    """
    for_feeds, for_noise = jax.random.split(key)
    levels = generator(for_feeds).choice((1 / 3, 2.0), (20, len(FEEDS)))
    inputs = Inputs(np.arange(20), levels * FEEDS)
    model = fast_terpolymer(_proportional_noise, feeds=None)
    # The explicit solver would just manage, and take nine times as long.
    run = simulate(model, np.arange(1, 401) / 20, key=for_noise, inputs=inputs, solver=Rosenbrock())
    truth = {name: float(model.params[name]) for name in PROPAGATION}
    return Trial(model.with_params(dict.fromkeys(PROPAGATION, 5e3)), truth, run.data, run.x)  # type: ignore


def _plant_sensors(t: Time, x: State, u: Input, p: Params) -> Float[Array, " 6"]:
    return jnp.stack([x[STATES.index(name)] for name in MEASURED])


def _proportional_noise(t: Time, x: State, u: Input, p: Params) -> State:
    return 0.02 * x
