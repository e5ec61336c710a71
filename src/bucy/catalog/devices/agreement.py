"""The catalog's models, run on a device and on the CPU."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ...common.memory import Device
from ...data.records import Inputs, Record, observed
from ...estimation.smoothing import smooth
from ...filters.base import AbstractFilter
from ...filters.gaussian.augmented import is_plain_gaussian
from ...filters.gaussian.kalman import ExtendedFilter, KalmanFilter, PolynomialFilter
from ...filters.switching.imm import IMMFilter
from ...simulation.run import simulate
from ..basin.model import terpolymer
from ..browne.model import telegraph
from ..local_level import nile
from ..perez.model import cubic_sensor
from ..saydy.model import benes, low_noise, weakly_nonlinear
from ..stiff import fast_terpolymer

TOLERANCES = {"float64": 1e-6, "float32": 1e-2}
"""Error control may choose other steps on another device, so these follow its own tolerances."""

_SAMPLES = 40


class Case(NamedTuple):
    make: Callable[[], AbstractFilter]
    gap: float
    kind: Literal["samples", "increments"] = "samples"
    is_stiff: bool = False


CASES = {
    "nile": Case(lambda: KalmanFilter(nile()), 1.0),
    "nile-parallel": Case(lambda: KalmanFilter(nile(), parallel=True), 1.0),
    "terpolymer": Case(lambda: PolynomialFilter(terpolymer()), 0.02),
    "fast-terpolymer": Case(lambda: ExtendedFilter(fast_terpolymer()), 0.02, is_stiff=True),
    "cubic-sensor": Case(lambda: ExtendedFilter(cubic_sensor()), 0.01),
    "telegraph": Case(lambda: IMMFilter(telegraph()), 0.001, "increments"),
    "weakly-nonlinear": Case(lambda: ExtendedFilter(weakly_nonlinear()), 0.02, "increments"),
    "low-noise": Case(lambda: ExtendedFilter(low_noise()), 0.01, "increments"),
    "benes": Case(lambda: ExtendedFilter(benes()), 0.02, "increments"),
}


def differences(case: Case, device: Device, precision: str) -> dict[str, float]:
    """For each result, the greatest difference from the CPU's, as a share of its greatest entry."""
    # The compiled kernel serves only where JAX has no other platform.
    reference = "auto" if jax.default_backend() == "cpu" else "xla"
    with jax.enable_x64(precision == "float64"):
        with jax.default_device(jax.devices("cpu")[0]):
            data = _record(case, reference)
            expected = dict(_results(case, data, reference))
        with jax.default_device(device):
            found = dict(_results(case, jax.device_put(data, device), "xla"))
    if any(leaf.devices() != {device} for leaf in jax.tree.leaves(found)):
        raise RuntimeError(f"A result was not computed on {device}.")
    return {name: relative_difference(found[name], expected[name]) for name in expected}


def relative_difference(found: PyTree, expected: PyTree) -> float:
    """It is NaN if either holds a NaN, so that a failed run never passes."""
    a, b = (np.hstack([np.ravel(x) for x in jax.tree.leaves(tree)]) for tree in (found, expected))
    with np.errstate(invalid="ignore"):
        return float(np.max(abs(a - b)) / max(np.max(abs(b)), np.finfo(b.dtype).tiny))


def _record(case: Case, backend: str) -> Record:
    model, t = case.make().model, case.gap * np.arange(_SAMPLES)
    inputs = Inputs([0.0], np.ones((1, len(model.inputs)))) if model.inputs else None
    # With fixed steps a key gives the same path on every device.
    dt = None if case.is_stiff else case.gap / 2
    options = {"inputs": inputs, "kind": case.kind, "dt": dt, "backend": backend}
    return simulate(model, t, key=jax.random.key(0), **options).data  # type: ignore


def _results(case: Case, data: Record, backend: str) -> Iterator[tuple[str, PyTree]]:
    flt = case.make().replace(backend=backend, throw=False)
    if not case.is_stiff:
        yield "simulation", observed(_record(case, backend))
    estimate = flt(data)
    yield "likelihood", estimate.log_likelihood
    yield "mean", estimate.mean
    yield "std", estimate.std
    if flt.model.params:
        score = lambda params: flt.with_params(params).log_likelihood(data)
        yield "gradient", jax.grad(score)(flt.model.params)
    if is_plain_gaussian(flt):
        yield "smoother", smooth(flt, data).mean
