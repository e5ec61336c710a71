"""What `fit_each` found."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from ...common.display import Displayed, Table, View, view_of
from ...errors import FilterError
from ..problem.objective import Problem
from ..problem.parameter_vector import Matrix, Vector, fitted_part, refill
from ..result import FitResult, interval_ends
from ..uncertainty.standard_errors import DETERMINED, UNASSESSED

if TYPE_CHECKING:
    import pandas as pd

Rows = Float[np.ndarray, "records free"]


class Summary(NamedTuple):
    """As much of one fit as the arrays over all fits need."""

    estimates: Vector
    cov: Matrix | None
    verdicts: list[str]
    log_likelihood: float
    converged: bool
    message: str

    @classmethod
    def of(cls, result: FitResult) -> "Summary":
        verdicts, value = list(result.verdicts.values()), result.log_likelihood
        cov = None if set(verdicts) == {UNASSESSED} else result.cov
        return cls(result.estimates, cov, verdicts, value, result.converged, result.message)


class FitResults(Displayed):
    """A fit of each record. Every array has a leading axis over the records.

    `fits[i]` is the `FitResult` of one record, and iteration gives each in turn. A record that
    could not be fitted has NaN. One that did not converge has its best point, and no errors.

    Attributes:
        labels: A label for each fitted number, as in a `FitResult`.
        estimates: The fitted numbers, with a column for each label.
        errors: Their standard errors, likewise.
        verdicts: Label to each record's verdict.
        log_likelihood: Its value at each record's estimates.
        converged: Whether each fit converged.
        message: How many converged, and why the first that did not fell short.
    """

    def __init__(
        self,
        problem: Problem,
        summaries: Sequence[Summary],
        result: Callable[[int], FitResult],
    ):
        self._entries, self._result = problem.entries, result
        self._values = problem.params_at(problem.objective.space.start)
        self._covs = [each.cov for each in summaries]
        self.labels = [entry.label for entry in self._entries]
        self.estimates: Rows = np.array([each.estimates for each in summaries])
        unknown = np.full(len(self.labels), np.nan)
        self.errors: Rows = np.sqrt(
            [unknown if cov is None else np.diag(cov) for cov in self._covs]
        )
        self._verdicts = np.array([each.verdicts for each in summaries])
        self.verdicts: dict[str, np.ndarray] = dict(zip(self.labels, self._verdicts.T, strict=True))
        self.log_likelihood = np.array([each.log_likelihood for each in summaries])
        self.converged: Bool[np.ndarray, " records"] = np.array([s.converged for s in summaries])
        self.message = f"{self.converged.sum():,} of {len(self):,} fits converged."
        for index in np.flatnonzero(~self.converged)[:1].tolist():
            self.message += f" The first that did not is record {index}. {summaries[index].message}"

    def __len__(self) -> int:
        return len(self.estimates)

    def __getitem__(self, index: int) -> FitResult:
        if not -len(self) <= (index := operator.index(index)) < len(self):
            raise IndexError(f"There are {len(self):,} fits, so there is none numbered {index}.")
        return self._result(index % len(self))

    def __iter__(self) -> Iterator[FitResult]:
        return map(self._result, range(len(self)))

    @property
    def params(self) -> dict[str, PyTree]:
        """Name to natural values, fitted or not."""
        repeat = lambda leaf: np.repeat(np.asarray(leaf)[None], len(self), axis=0)
        return jax.tree.map(repeat, fitted_part(self._values)) | self.by_name(self.estimates)

    @property
    def stderr(self) -> dict[str, PyTree]:
        """Name to standard errors, for the fitted parameters, as in a `FitResult`."""
        return self.by_name(self.errors)

    @property
    def cov(self) -> Float[np.ndarray, "records free free"]:
        unknown = np.full((len(self.labels),) * 2, np.nan)
        return np.array([unknown if cov is None else cov for cov in self._covs])

    @property
    def intervals(self) -> dict[str, tuple[PyTree, PyTree]]:
        """Name to the lower and upper ends of the 95% intervals."""
        return self.interval(0.95)

    def interval(self, level: float = 0.95) -> dict[str, tuple[PyTree, PyTree]]:
        """As in a `FitResult`, but NaN for a fit that did not converge."""
        lower, upper = map(self.by_name, self.ends(level))
        return {name: (lower[name], upper[name]) for name in lower}

    def ends(self, level: float = 0.95) -> tuple[Rows, Rows]:
        """The intervals' lower and upper ends, with a column for each label."""
        is_determined = self._verdicts == DETERMINED
        ends = interval_ends(self._entries, self.estimates, self.errors, is_determined, level)
        lower, upper = (np.where(self.converged[:, None], each, np.nan) for each in ends)
        return lower, upper

    def by_name(self, numbers: Float[np.ndarray, "*rows free"]) -> dict[str, PyTree]:
        """Numbers with a column for each label, in the names and shapes of the parameters."""
        owners, found = np.array([entry.name for entry in self._entries], object), {}
        for name in dict.fromkeys(owners):
            columns = refill(fitted_part(self._values[name]), np.flatnonzero(owners == name))
            found[name] = jax.tree.map(lambda chosen: np.take(numbers, chosen, axis=-1), columns)
        return found

    def to_pandas(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each record and fitted number: estimate, stderr, lower, upper and verdict."""
        import pandas as pd

        lower, upper = self.ends(level)
        columns = {"estimate": self.estimates, "stderr": self.errors, "lower": lower}
        columns |= {"upper": upper, "verdict": self._verdicts}
        columns["converged"] = np.broadcast_to(self.converged[:, None], self.estimates.shape)
        rows = [range(len(self)), self.labels]
        index = pd.MultiIndex.from_product(rows, names=["record", "parameter"])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


@view_of.register
def _view(fits: FitResults) -> View:
    rows, errors = [], fits.errors
    for index, label in enumerate(fits.labels if fits.converged.any() else []):
        low, median, high = np.quantile(fits.estimates[fits.converged, index], [0.025, 0.5, 0.975])
        determined = errors[fits.verdicts[label] == DETERMINED, index]
        error = f"{np.median(determined):.3g}" if determined.size else "-"
        spread = f"[{low:.5g}, {high:.5g}]"
        rows.append((label, f"{median:.6g}", spread, error, f"{determined.size:,}"))
    header = ("parameter", "median", "middle 95%", "median std. error", "determined")
    return View([fits.message], [Table(header, rows, (False, True, False, True, True))])


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _FailedFit(FitResult):
    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise FilterError(f"This record has no fit. {self.message}")

    filter = filters = property(_refuse)  # type: ignore
    profile = _refuse  # type: ignore
    bic = math.nan  # type: ignore

    def _summary(self) -> list[str]:
        return [self.message]


def failed_fit(problem: Problem, message: str, interrupted: bool) -> FitResult:
    """The result of a record that could not be fitted. All its estimates are NaN."""
    space, entries = problem.objective.space, problem.entries
    unknown = np.full(space.size, np.nan)
    return _FailedFit(
        estimates=unknown,
        verdicts={entry.label: UNASSESSED for entry in entries},
        log_likelihood=math.nan,
        log_prior=None,
        converged=False,
        interrupted=interrupted,
        message=message,
        notes=[],
        observations=0,
        evaluations=0,
        history=np.zeros(0),
        optima=np.array([-math.inf]),
        _values=problem.params_at(unknown),
        _entries=entries,
        _cov=None,
    )
