"""The result of a Monte Carlo study."""

import dataclasses
import html
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from ..common.arrays import listing
from ..errors import OptionError
from .metrics import Metrics
from .running_moments import Sums

if TYPE_CHECKING:
    import pandas

ByFilter = dict[str, np.ndarray]


class DivergenceWarning(UserWarning):
    """Some runs of a study failed, and are left out of its averages."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Filters compared on the same simulated runs. Each dict maps a filter's name to its result.

    A filter's averages are over the runs in which it did not diverge, and are NaN if there is none.

    Attributes:
        t: The times.
        runs: How many runs were asked for.
        kind: `"samples"` or `"increments"`.
        states: The names of the states.
        mse: The mean square error, with the shape (times, states).
        mse_stderr: Its standard error.
        bias: The mean of the estimate less the truth, with the shape (times, states).
        bias_stderr: Its standard error.
        variance: The mean of the variance that the filter claims. For a consistent filter it
            matches `mse`.
        nees: The mean normalised estimation error squared, with the shape (times,). For a
            consistent filter it is the number of uncertain states.
        nees_stderr: Its standard error.
        mean_mse: `mse` averaged over the times, with the shape (states,).
        mean_mse_stderr: Its standard error.
        diverged: How many runs failed in the filter.
        first_diverged: The number of the first such run, or None.
        lost: How many runs lost track. Those that diverged are among them.
        failed: How many runs failed in the simulation itself. No filter is judged on them.
        measured: The mean of each quantity that `measure` returned, by its label.
        measured_stderr: Its standard error.
        unmeasured: How many runs it leaves out, because the quantity was not finite.
        backends: Which back end ran each filter.
    """

    t: np.ndarray
    runs: int
    kind: str
    states: tuple[str, ...]
    mse: ByFilter
    mse_stderr: ByFilter
    bias: ByFilter
    bias_stderr: ByFilter
    variance: ByFilter
    nees: ByFilter
    nees_stderr: ByFilter
    mean_mse: ByFilter
    mean_mse_stderr: ByFilter
    diverged: dict[str, int]
    first_diverged: dict[str, int | None]
    lost: dict[str, int]
    failed: int
    measured: dict[str, np.ndarray]
    measured_stderr: dict[str, np.ndarray]
    unmeasured: dict[str, int]
    backends: dict[str, str]
    _differences: Sums

    @property
    def names(self) -> tuple[str, ...]:
        """The filters' names."""
        return tuple(self.mse)

    def difference(self, first: str, second: str) -> tuple[np.ndarray, np.ndarray]:
        """The first filter's `mean_mse` less the second's, and the standard error of that.

        The two are paired run by run, over the runs in which neither diverged. So the standard
        error is far smaller than that of either alone.
        """
        for name in (first, second):
            if name not in self.names:
                raise OptionError(f"No filter is named {name!r}. They are: {listing(self.names)}.")
        pair = self.names.index(first), self.names.index(second)
        return self._differences.mean[pair], self._differences.stderr[pair]

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each filter, time and state. `nees` repeats, for it covers all the states."""
        import pandas

        axes = (self.names, self.t, self.states)
        table = pandas.MultiIndex.from_product(axes, names=("filter", "t", "state")).to_frame(False)
        for column in "mse mse_stderr bias bias_stderr variance nees nees_stderr".split():
            values = np.stack(list(getattr(self, column).values()))
            values = values.reshape(len(self.names), len(self.t), -1)
            table[column] = np.broadcast_to(values, tuple(map(len, axes))).reshape(-1)
        table["diverged"] = table["filter"].map(self.diverged.get)
        return table

    def summary(self) -> "pandas.DataFrame":
        """A row for each filter and state, with the error and the NEES averaged over time."""
        import pandas

        rows = [
            {
                "filter": name,
                "state": state,
                "mse": self.mean_mse[name][i],
                "stderr": self.mean_mse_stderr[name][i],
                "variance": self.variance[name][:, i].mean(),
                "nees": self.nees[name].mean(),
                "lost": self.lost[name],
                "diverged": self.diverged[name],
            }
            for name in self.names
            for i, state in enumerate(self.states)
        ]
        return pandas.DataFrame(rows)

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.summary().to_string(**_FORMAT)}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._heading())}</p>{self.summary().to_html(border=0, **_FORMAT)}"

    def _heading(self) -> str:
        failed = f" The simulation failed in {self.failed:,} of them." if self.failed else ""
        return f"{self.runs:,} runs, averaged over {len(self.t):,} times.{failed}"


_FORMAT: dict[str, Any] = {"index": False, "float_format": "{:.4g}".format}


def study_of(
    sums: Metrics, backends: dict[str, str], t: Array, runs: int, kind: str, states: tuple[str, ...]
) -> Study:
    filters = dict(zip(backends, sums.filters, strict=True))
    each = lambda read: {name: read(errors) for name, errors in filters.items()}
    failed = int(sums.failed.runs)
    return Study(
        t=np.asarray(t),
        runs=runs,
        kind=kind,
        states=states,
        mse=each(lambda f: f.squared.mean),
        mse_stderr=each(lambda f: f.squared.stderr),
        bias=each(lambda f: f.error.mean),
        bias_stderr=each(lambda f: f.error.stderr),
        variance=each(lambda f: f.variance.mean),
        nees=each(lambda f: f.nees.mean),
        nees_stderr=each(lambda f: f.nees.stderr),
        mean_mse=dict(zip(filters, sums.averages.mean, strict=True)),
        mean_mse_stderr=dict(zip(filters, sums.averages.stderr, strict=True)),
        diverged=each(lambda f: int(f.diverged.runs)),
        first_diverged=each(lambda f: int(f.diverged.first) if f.diverged.runs else None),
        lost=each(lambda f: int(f.lost.runs)),
        failed=failed,
        measured={label: each.mean for label, each in sums.measured.items()},
        measured_stderr={label: each.stderr for label, each in sums.measured.items()},
        unmeasured={
            label: runs - failed - int(each.runs.item()) for label, each in sums.measured.items()
        },
        backends=backends,
        _differences=sums.differences,
    )
