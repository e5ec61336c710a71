"""The terpolymerization reactor of Basin and Alcorta García (2003), equation (10)."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from ...common.arrays import real_array, to_device
from ...common.random import generator
from ...common.types import Input, Params, State, Time
from ...data.records import Inputs, Samples
from ...errors import ModelError, OptionError
from ...limits import MAX_TIMES
from ...models.gaussian import Gaussian
from ...models.model import Model
from ...models.parameters import positive
from ...simulation.run import simulate

STATES = tuple("C_m1 C_m2 C_m3 C_cat mu_P mu_Q mu_R lambda_100 lambda_010 lambda_001".split())
RATE_CONSTANTS = tuple("K_L1 K_L2 K_11 K_12 K_13 K_21 K_22 K_31 K_d K_t1 K_t2 K_t3".split())
FEEDS = ("feed_m1", "feed_m2", "feed_m3", "feed_cat")
SAMPLES_PER_UNIT = 50
FEED_LEVELS = (0.2, 4.0)

Noise = ArrayLike | Sequence[float] | Callable[..., ArrayLike]


def terpolymer(
    diffusion: Noise = 0.02,
    noise: Noise = 0.02,
    prior: Gaussian | Callable[..., Gaussian] | None = None,
    feeds: ArrayLike | Sequence[float] | None = None,
) -> Model:
    """A stirred reactor with ten measured states and 12 rate constants, each 1 to start with.

    The volume and the residence time are fixed at 1.

    Args:
        diffusion: The state noise, in any form that `Model` takes.
        noise: The sensor noise, likewise.
        prior: The default is N(0.3, 0.01 I).
        feeds: Constant molar flows: one number, or four. By default they are the model's inputs.
    """
    flows = None
    if feeds is not None:
        flows = real_array(feeds, "feeds", ModelError)
        if flows.shape not in ((), (len(FEEDS),)):
            raise ModelError(f"feeds must be a number or have shape (4,), not {flows.shape}.")
        flows = to_device(flows * np.ones(len(FEEDS)))
    return Model(
        drift=_Balances(flows),
        diffusion=diffusion,
        noise=noise,
        prior=Gaussian(np.full(len(STATES), 0.3), 0.01) if prior is None else prior,
        params={name: positive(1.0) for name in RATE_CONSTANTS},
        states=STATES,
        inputs=FEEDS if feeds is None else None,
    )


class Trial(NamedTuple):
    """A simulated experiment, with the answer that a fit should find."""

    model: Model
    """The reactor with its constants at the values from which to start a fit."""
    truth: dict[str, float]
    data: Samples
    x: Float[Array, "times 10"]


def terpolymer_feeds(key: PRNGKeyArray, duration: float = 20) -> Inputs:
    """Stepped feeds: each is drawn from {0.2, 4} anew at every whole time up to `duration`."""
    if not 0 < duration < math.inf:
        raise OptionError(f"duration must be positive and finite, but it is {duration}.")
    steps = math.ceil(duration)
    return Inputs(np.arange(steps), generator(key).choice(FEED_LEVELS, (steps, len(FEEDS))))


def terpolymer_experiment(
    key: PRNGKeyArray,
    samples: int = 1000,
    diffusion: Noise = 0.02,
    noise: Noise = 0.02,
    inputs: Inputs | None = None,
    truth: Mapping[str, float] | None = None,
) -> Trial:
    """Simulate the reference experiment, which identifies all 12 rate constants.

    Args:
        key: Decides the constants, the feeds and the noise.
        samples: How many samples to take, 0.02 apart.
        diffusion: The state noise. The paper's is 1.
        noise: The sensor noise. The paper's is 1.
        inputs: The feeds. The default is `terpolymer_feeds`.
        truth: Rate constants. Those not given are drawn log-uniformly from [0.5, 2].
    """
    if not isinstance(samples, int) or not 2 <= samples <= MAX_TIMES:
        raise OptionError(f"samples must be a whole number from 2 to {MAX_TIMES}, not {samples!r}.")
    for_truth, for_feeds, for_noise = jax.random.split(key, 3)
    drawn = 2 ** generator(for_truth).uniform(-1, 1, len(RATE_CONSTANTS))
    truth = dict(zip(RATE_CONSTANTS, drawn.tolist(), strict=True)) | dict(truth or {})
    t = np.arange(samples) / SAMPLES_PER_UNIT
    inputs = terpolymer_feeds(for_feeds, t[-1]) if inputs is None else inputs
    model = terpolymer(diffusion, noise)
    run = simulate(model.with_params(truth), t, key=for_noise, inputs=inputs)
    return Trial(model, truth, run.data, run.x)  # type: ignore


class _Balances(eqx.Module):
    feeds: Float[Array, " 4"] | None

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> State:
        feeds = u if self.feeds is None else self.feeds
        m1, m2, m3, catalyst, live_p, live_q, live_r = (x[i] for i in range(7))
        start_1, start_2 = p["K_L1"] * (m1 * catalyst), p["K_L2"] * (m2 * catalyst)
        p_adds_1 = p["K_11"] * (m1 * live_p)
        p_adds_2 = p["K_12"] * (m2 * live_p)
        p_adds_3 = p["K_13"] * (m3 * live_p)
        q_adds_1, q_adds_2 = p["K_21"] * (m1 * live_q), p["K_22"] * (m2 * live_q)
        r_adds_1 = p["K_31"] * (m1 * live_r)
        starts = start_1 + start_2
        growth_1, growth_2 = p_adds_1 + q_adds_1 + r_adds_1, p_adds_2 + q_adds_2
        sources = [
            feeds[0] - start_1 - growth_1,
            feeds[1] - start_2 - growth_2,
            feeds[2] - p_adds_3,
            feeds[3] - p["K_d"] * catalyst - starts,
            start_1 + q_adds_1 + r_adds_1 - p_adds_2 - p_adds_3 - p["K_t1"] * live_p,
            start_2 + p_adds_2 - q_adds_1 - p["K_t2"] * live_q,
            p_adds_3 - r_adds_1 - p["K_t3"] * live_r,
            starts + growth_1,
            starts + growth_2,
            starts + p_adds_3,
        ]
        return jnp.stack(sources) - x
