"""`fit_each`: a separate fit of every record of a batch."""

import warnings
from collections.abc import Mapping, Sequence

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from ...filters.base import AbstractFilter
from ..optimize.coroutines import ConvergenceWarning
from ..problem.objective import checked_filter
from ..problem.priors import Prior
from .fits import FitResults
from .job import Job
from .records import Batch, as_records


def fit_each(
    flt: AbstractFilter,
    batch: Batch,
    free: Sequence[str] | None = None,
    *,
    priors: Mapping[str, Prior] | None = None,
    starts: int | Sequence[Mapping[str, PyTree]] = 1,
    key: PRNGKeyArray | None = None,
    max_steps: int | None = None,
    stderr: bool | None = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> FitResults:
    """Fit every record by itself, as a loop of `fit` would, but in vector lanes or on a GPU.

    A record that cannot be fitted gets NaN and a message, and the call warns once. After Ctrl-C,
    the result holds the chunks that were finished.

    Args:
        flt: Any filter. Its model holds the starting values.
        batch: A record, an `Experiment` or a `Simulation` that `jax.vmap` has made, or a list of
            records or experiments, of any lengths.
        free: As for `fit`.
        priors: As for `fit`.
        starts: As for `fit`. Every record has the same starts.
        key: As for `fit`.
        max_steps: As for `fit`.
        stderr: As for `fit`.
        chunk: How many records a device fits together. The default suits its memory.
        mesh: Devices over which to spread the records.
        progress: As for `fit`.
    """
    records = as_records(batch, checked_filter(flt).model)
    job = Job(flt, records, free, (), priors, starts, key, max_steps, stderr)
    fits = FitResults(job.problem, job.run("fit_each", chunk, mesh, progress), job.result)
    if not fits.converged.all():
        warnings.warn(fits.message, ConvergenceWarning, stacklevel=2)
    return fits
