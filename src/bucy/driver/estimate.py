"""What a filter returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..common.arrays import replace_fields
from ..common.display import Displayed
from ..common.status import FailureTimes
from ..common.types import Flag
from ..errors import OptionError
from ..models.base import Names, names_or_default

if TYPE_CHECKING:
    import pandas


class Steps(eqx.Module):
    """How a run was integrated.

    Attributes:
        accepted: The steps that were kept.
        rejected: The steps that error control had taken again, shorter.
        method: The solver's name, such as `"Tsit5"` or `"Rosenbrock"`.
    """

    accepted: Int[Array, ""]
    rejected: Int[Array, ""]
    method: str = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"Steps(accepted={self.accepted}, rejected={self.rejected}, method={self.method!r})"


class Estimate(Displayed, eqx.Module):
    """The state's law at each time of a record. Under `vmap` every array gains a leading axis.

    Attributes:
        t: The times.
        mean: The mean, with the shape (times, states). It is NaN from a failure on.
        cov: The covariance, with the shape (times, states, states).
        log_likelihood: The log density of the whole record, or minus infinity if the run failed.
        status: A `Status`: zero if all went well.
        failed_between: The two times between which the run failed, or NaN.
        backend: Which back end ran: `"native"` or `"xla"`.
        states: The names of the states, if the model has them.
        extras: Whatever else the filter reports at each time. Each is also an attribute.
        steps: The counts of steps `accepted` and `rejected`, and the `method` that took them.
    """

    t: Float[Array, " times"]
    mean: Float[Array, "times n"]
    cov: Float[Array, "times n n"]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    failed_between: Float[Array, " 2"]
    backend: str = eqx.field(static=True)
    states: Names = eqx.field(static=True, default=None)
    extras: dict[str, Array] = eqx.field(default_factory=dict)
    steps: Steps | None = None

    def __getattr__(self, name: str) -> Array:
        extras = self.__dict__.get("extras") or {}
        if name not in extras:
            raise AttributeError(f"This Estimate has no {name!r}.")
        return extras[name]

    @property
    def std(self) -> Float[Array, "times n"]:
        """The standard deviation of each state."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each time: `t`, each state, its `_std`, and the extras that are columns."""
        import pandas

        if self.mean.ndim != 2:
            raise OptionError(
                f"This estimate is a batch, with a mean of shape {self.mean.shape}. Pick one run "
                "first: jax.tree.map(lambda array: array[0], estimate)."
            )
        names = names_or_default(self.states, "x", self.mean.shape[1])
        columns = [("t", np.asarray(self.t)), *zip(names, np.asarray(self.mean).T, strict=True)]
        columns += zip((f"{name}_std" for name in names), np.asarray(self.std).T, strict=True)
        for name, extra in self.extras.items():
            if extra.ndim == 1:
                columns.append((name, np.asarray(extra)))
            elif extra.ndim == 2:
                columns += ((f"{name}_{i}", row) for i, row in enumerate(np.asarray(extra).T))
        # A state may itself be called "t", so the labels are no dict's keys.
        table = pandas.DataFrame({i: values for i, (_, values) in enumerate(columns)})
        return table.set_axis([label for label, _ in columns], axis=1)


Estimate.failed_between = FailureTimes()  # type: ignore


def blanked(reports: PyTree, failed: Flag) -> PyTree:
    """With NaN for every floating-point number, if the run has failed."""

    def blank(value: ArrayLike) -> Array:
        value = jnp.asarray(value)
        is_float = jnp.issubdtype(value.dtype, jnp.floating)
        return jnp.where(failed, jnp.nan, value) if is_float else value

    return jax.tree.map(blank, reports)


def wholly_blanked(estimate: Estimate, failed: Flag) -> Estimate:
    reports = {name: getattr(estimate, name) for name in ("mean", "cov", "extras")}
    return replace_fields(estimate, **blanked(reports, failed))
