"""Whether a study is the one that wrote a checkpoint.

Numbers can be compared, but a model's functions cannot. So a checkpoint also holds the sums of the
first few runs, the probe, and a study must reproduce those to go on from it.
"""

import jax
import numpy as np

from ..common.arrays import float_dtype
from ..simulation.run import simulate_scenario
from ..solvers.automatic import Automatic
from .chunks import Job
from .metrics import Metrics
from .running_moments import Sums

PROBE_RUNS = 4

_ROUNDING, _CHOICE_OF_SOLVER, _SINGLE_PRECISION = 1e-6, 1e-4, 1e-2
"""The share of a sum that each of these can change."""


def reproduces(job: Job, fresh: Metrics, stored: Metrics) -> bool:
    """To within what another device, back end, chunk size or choice of solver can change."""
    is_chosen = any(isinstance(flt.solver, Automatic) and flt.dt is None for flt in job.filters)
    slack = _CHOICE_OF_SOLVER if is_chosen else _ROUNDING
    slack = slack if float_dtype() == np.float64 else _SINGLE_PRECISION

    def agree(fresh: np.ndarray, stored: np.ndarray, floor: float) -> bool:
        allowed = slack * _largest(fresh) + floor
        return stored.shape == fresh.shape and np.allclose(stored, fresh, slack, allowed, True)

    return jax.tree.all(jax.tree.map(agree, fresh, stored, _floors(job, fresh, slack / 10)))


def _floors(job: Job, probe: Metrics, share: float) -> Metrics:
    """The difference allowed in each sum, whatever its size.

    The errors of a filter with no variance may be only the solvers' own, which no other solver
    repeats. They need to agree to this `share` of the state.
    """
    floors = jax.tree.map(lambda _: 0.0, probe)
    certain = [i for i, errors in enumerate(probe.filters) if not errors.variance.total.any()]
    if not certain:
        return floors
    state = simulate_scenario(job.scenario, job.key_of(0), throw=False).x
    error = PROBE_RUNS * share * _largest(np.asarray(state))
    greatest = max(_largest(np.asarray(probe.filters[i].squared.total)) for i in certain)
    linear, squared = (
        Sums(*np.array([0, floor, floor])) for floor in (error, error * (error + 2 * greatest**0.5))
    )
    filters = tuple(
        each._replace(error=linear, squared=squared) if i in certain else each
        for i, each in enumerate(floors.filters)
    )
    return floors._replace(filters=filters, averages=squared, differences=squared)


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))
