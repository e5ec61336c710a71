"""Whether a model is inside the theory of Saydy and Blankenship, and if not, why not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...common.arrays import cast_floats
from ...common.compilation import model_jit
from ...common.status import refuse_if
from ...common.types import Input, Scalar, Time
from ...data.records import Inputs, count_inputs
from ...data.timeline import input_at
from ...models.model import Model
from ...models.structure import is_steady, require_scalar
from .sector_bounds import SectorBounds, slope_of

_TIMES = 129
_POINTS = 257
_WIDTHS = 4
# Slopes that were rounded to three digits pass.
_SLACK = 1e-3

_RESTRICT = " If the state stays in a narrower range, pass it as over=(x_low, x_high)."
_MESSAGES = {
    "drift order": "drift_slope must be finite, with low ≤ high, but at t = {t:.6g} it is "
    "({low:.6g}, {high:.6g}).",
    "drift finite": "The drift must have a finite slope throughout over=, and at t = {t:.6g} it "
    "has none somewhere.",
    "drift": "Hypothesis H1 fails: drift_slope is ({low:.6g}, {high:.6g}), but the drift's slope "
    "is {slope:.6g} at x = {x:.6g}, t = {t:.6g}." + _RESTRICT,
    "sign": "Hypothesis H2 fails: the sensor's slope changes sign. At t = {t:.6g} it ranges from "
    "{low:.6g} to {high:.6g}." + _RESTRICT,
    "noise": "The theory needs sensor noise above zero, but there is none at t = {t:.6g}.",
    "diffusion": "The lower bound of a nonlinear drift needs a diffusion above zero, but there is "
    "none at t = {t:.6g}.",
}
_MESSAGES |= {
    key.replace("drift", "sensor"): text.replace("drift", "sensor").replace("H1", "H2")
    for key, text in _MESSAGES.items()
    if key.startswith("drift")
}


class _Finding(NamedTuple):
    failed: Bool[Array, ""]
    t: Scalar
    low: Scalar
    high: Scalar
    x: Scalar
    slope: Scalar


def check_sectors(
    model: Model,
    sectors: SectorBounds,
    t: Float[Array, " times"],
    inputs: Inputs | None,
    who: str,
    lower: bool = False,
) -> Array | float:
    """Try the hypotheses over the run and the states within reach, as `refuse_if` does.

    `lower` adds what the lower bounds need.
    """
    failed, kind, values = _survey(model, sectors, t, inputs, who, lower)
    return refuse_if(failed, _describe, kind, values)


def is_timeless(model: Model, sectors: SectorBounds, n_inputs: int) -> bool:
    """Whether neither the model nor the slopes depend on the time or the inputs."""
    x = model.initial_law().mean

    def everything(t: Time, u: Input) -> PyTree:
        return model.drift_at(t, x, u), model.sensor_at(t, x, u), sectors.at(model, t, u, near=x[0])

    return is_steady(everything, n_inputs)


def _describe(kind: np.ndarray, values: np.ndarray) -> str:
    fields = dict(zip(_Finding._fields[1:], values.tolist(), strict=True))
    return _MESSAGES[_ORDER[int(kind)]].format(**fields)


_ORDER = (
    *("drift order", "drift finite", "sensor order", "sensor finite"),
    *("sign", "drift", "sensor", "noise", "diffusion"),
)


@model_jit
def _survey(
    model: Model, sectors: SectorBounds, t: Array, inputs: Inputs | None, who: str, lower: bool
) -> tuple[Array, Array, Array]:
    require_scalar(model, count_inputs(inputs), who)
    model, sectors, t, inputs = jax.lax.stop_gradient(cast_floats((model, sectors, t, inputs)))
    start = t[0] if model.t0 is None else model.t0
    times = jnp.linspace(
        start, t[-1], 1 if is_timeless(model, sectors, count_inputs(inputs)) else _TIMES
    )
    if inputs is not None:
        knots = inputs.t[:: 1 + inputs.t.size // (8 * _TIMES)]
        times = jnp.concatenate([times, jnp.clip(knots, start, t[-1])])

    def at(time: Time, u: Input) -> Array:
        findings = _findings(model, sectors, time, u, t[-1] - start, lower)
        return jnp.array([findings[kind] for kind in _ORDER], time.dtype)

    table = jax.vmap(at, out_axes=1)(times, input_at(inputs, times)).reshape(-1, 6)
    first = jnp.argmax(table[:, 0])
    return jax.lax.stop_gradient((table[first, 0] > 0, first // times.size, table[first, 1:]))


def _findings(
    model: Model, sectors: SectorBounds, t: Time, u: Input, span: Scalar, lower: bool
) -> dict[str, _Finding]:
    centre = model.initial_law().mean[0]
    c = sectors.at(model, t, u, near=centre)
    if sectors.over is None:
        points = _within_reach(model, t, u, span, c.drift_high, c.state_noise)
    else:
        points = jnp.linspace(sectors.over[0], sectors.over[1], _POINTS)
    findings = {}
    for role in ("drift", "sensor"):
        low, high = sectors.slopes(role, model, t, u, near=centre)
        slopes = jax.vmap(slope_of(role, model, t, u))(points)
        slopes = jnp.where(jnp.isnan(slopes), (low + high) / 2, slopes)
        if not sectors.knows(role, model, u.size):
            low, high = slopes.min(), slopes.max()
        slack = _SLACK * jnp.maximum(abs(low), abs(high))
        excess = jnp.maximum(slopes - high, low - slopes)
        worst = jnp.argmax(excess)
        found = _Finding(excess[worst] > slack, t, low, high, points[worst], slopes[worst])
        unsound = ~(jnp.isfinite(high - low) & (low <= high + slack))
        given = getattr(sectors, f"{role}_slope") is not None
        findings[role] = found
        findings[f"{role} order"] = found._replace(failed=unsound & given)
        findings[f"{role} finite"] = found._replace(failed=unsound & (sectors.over is not None))
        if role == "sensor":
            least, most = jnp.minimum(low, slopes.min()), jnp.maximum(high, slopes.max())
            both = jnp.minimum(-least, most) > 1e-6 * jnp.maximum(-least, most)
            findings["sign"] = found._replace(failed=both, low=least, high=most)
    blank = findings["drift"]
    findings["noise"] = blank._replace(failed=~(c.sensor_noise > 0))
    still = (c.state_noise == 0) & (c.drift_high > c.drift_low)
    findings["diffusion"] = blank._replace(failed=still & lower)
    return findings


def _within_reach(
    model: Model, t: Time, u: Input, span: Scalar, growth: Scalar, state_noise: Scalar
) -> Array:
    """States that the run can be expected to visit, spaced most closely at the prior's mean."""
    prior = model.initial_law()
    memory = span / jnp.maximum(1, -growth * span)
    spread = _WIDTHS * jnp.sqrt(prior.cov[0, 0] + state_noise * memory)
    shift = model.drift_at(t, prior.mean, u)[0] * memory
    offsets = np.sinh(np.linspace(-3, 3, _POINTS, dtype=t.dtype)) / np.sinh(t.dtype.type(3))
    return prior.mean[0] + offsets * (spread + jnp.where(offsets * shift > 0, abs(shift), 0))
