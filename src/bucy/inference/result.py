"""What a fit found."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from ..data.files.json_files import write_stored
from ..data.files.writing import FilePath
from ..errors import OptionError
from ..filters.base import AbstractFilter
from . import tables
from .problem.objective import Objective
from .problem.parameter_vector import Entry, Matrix, Vector, fitted_part, plain, refill
from .uncertainty.profiles import Profile, Profiler, quantile
from .uncertainty.standard_errors import DETERMINED

if TYPE_CHECKING:
    import pandas as pd

FORMAT, VERSION = "bucy fit", 1

PLAIN_FIELDS = {
    "log_likelihood": float,
    "converged": bool,
    "interrupted": bool,
    "message": str,
    "notes": list,
    "observations": int,
    "evaluations": int,
}
"""The attributes that a saved fit holds as they are, with their types."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitResult:
    """Estimates with their uncertainty. Printed, it is a table.

    An array parameter has a label for each of its numbers, such as `k[0]`. `labels`, `estimates`,
    `cov` and `correlation` run over those numbers in one order.
    """

    estimates: Vector
    """The fitted numbers, on their natural scale."""
    verdicts: dict[str, str]
    """For each label: "determined", "poorly determined", "not determined", "on its bound" or, if
    no standard errors were computed, "not assessed"."""
    log_likelihood: float
    log_prior: float | None
    """None if the fit had no priors."""
    converged: bool
    interrupted: bool
    """Whether Ctrl-C ended the search."""
    message: str
    """How the search ended and, if it fell short, what to try."""
    notes: list[str]
    """Sentences on what the data leave undetermined, and on the starts."""
    observations: int
    """The count of measured numbers, over all times, channels and experiments."""
    evaluations: int
    history: Float[np.ndarray, " steps"]
    """The log-likelihood, plus any log prior, after each step from the best start."""
    optima: Float[np.ndarray, " starts"]
    """The same, at the end of each start's descent. Minus infinity if it could not begin."""
    _values: dict[str, PyTree]
    _entries: list[Entry]
    _cov: Matrix | None
    _given: list[str] = dataclasses.field(default_factory=list)
    """The names that have no value here, because each experiment gave its own."""
    _filter: AbstractFilter | None = None
    _filters: list[AbstractFilter] | None = None
    _profiler: Profiler | None = None

    @property
    def params(self) -> dict[str, PyTree]:
        """Name to natural value, fitted or not. One fitted per experiment has a row for each."""
        return _for_people(self._values)

    @property
    def stderr(self) -> dict[str, PyTree]:
        """Name to standard error, for the fitted parameters.

        It is infinite for one that is not determined, and NaN for one on its bound or not assessed.
        """
        return _for_people(self._by_name(self._errors))

    @property
    def intervals(self) -> dict[str, tuple[PyTree, PyTree]]:
        """Name to the lower and upper ends of its 95% interval."""
        return self.interval(0.95)

    def interval(self, level: float = 0.95) -> dict[str, tuple[PyTree, PyTree]]:
        """Intervals from the standard errors, symmetric on the scale on which the fit works.

        Unless the verdict is "determined", an interval is the parameter's whole range.
        """
        lower, upper = (_for_people(self._by_name(ends)) for ends in self._ends(level))
        return {name: (lower[name], upper[name]) for name in lower}

    @property
    def labels(self) -> list[str]:
        return [entry.label for entry in self._entries]

    @property
    def cov(self) -> Matrix:
        """The inverse of the observed information, on the natural scale."""
        size = len(self._entries)
        return np.broadcast_to(np.nan, (size, size)) if self._cov is None else self._cov

    @property
    def correlation(self) -> Matrix:
        with np.errstate(invalid="ignore"):
            return self.cov / np.outer(self._errors, self._errors)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every fitted number. Lower is better."""
        return 2 * len(self._entries) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `observations` as the size of the sample. Lower is better."""
        return math.log(self.observations) * len(self._entries) - 2 * self.log_likelihood

    @property
    def steps(self) -> int:
        return len(self.history)

    @property
    def filter(self) -> AbstractFilter:
        """The filter at the shared estimates."""
        if self._filter is None:
            raise OptionError("A file holds no model. For a filter, call load_fit(path, flt).")
        return self._filter

    @property
    def filters(self) -> list[AbstractFilter]:
        """A filter for each experiment, with that experiment's known and fitted values too."""
        if self._filters is None:
            raise OptionError("A loaded fit holds no experiments. Use its filter and its params.")
        return self._filters

    def profile(
        self,
        names: str | Sequence[str] | None = None,
        level: float = 0.95,
        *,
        progress: bool | None = None,
    ) -> dict[str, Profile]:
        """Profile likelihoods and their intervals, by label. They need no new compile.

        Args:
            names: Parameters or labels. The default is all that were fitted.
            level: The intervals' confidence.
            progress: As for `fit`.
        """
        if self._profiler is None:
            raise OptionError(
                "A loaded fit holds no data to profile. Fit again from its filter, which is quick."
            )
        return self._profiler(names, level, progress)

    def to_pandas(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each fitted number: estimate, stderr, lower, upper and verdict."""
        import pandas as pd

        lower, upper = self._ends(level)
        columns = {"estimate": self.estimates, "stderr": self._errors, "lower": lower}
        columns |= {"upper": upper, "verdict": list(self.verdicts.values())}
        return pd.DataFrame(columns, index=pd.Index(self.labels, name="parameter"))

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes: plain values that are valid JSON.

        A number that is not finite becomes None. The verdicts tell which it was.
        """
        errors, lower, upper = (
            {name: _nested(value) for name, value in self._by_name(flat).items()}
            for flat in (self._errors, *self._ends(0.95))
        )
        return {
            "format": FORMAT,
            "format_version": VERSION,
            "params": {name: _nested(value) for name, value in self._values.items()},
            "stderr": errors,
            "intervals": {name: [lower[name], upper[name]] for name in errors},
            **{field: getattr(self, field) for field in PLAIN_FIELDS},
            "log_prior": self.log_prior,
            "aic": self.aic,
            "bic": self.bic,
            "fitted": [
                {
                    "name": entry.name,
                    "label": entry.label,
                    "estimate": float(estimate),
                    "range": _nested(np.array([entry.lower, entry.upper])),
                    "verdict": self.verdicts[entry.label],
                }
                for entry, estimate in zip(self._entries, self.estimates, strict=True)
            ],
            "cov": _nested(self._cov),
            "history": _nested(self.history),
            "optima": _nested(self.optima),
        } | ({"given_by_experiments": self._given} if self._given else {})

    def save(self, path: FilePath) -> None:
        """Write the fit as versioned JSON, which `load_fit` reads."""
        write_stored(path, FORMAT, VERSION, self.to_dict())

    def __repr__(self) -> str:
        return tables.as_text(self._summary(), self._rows(), self.notes)

    def _repr_html_(self) -> str:
        return tables.as_html(self._summary(), self._rows(), self.notes)

    @property
    def _errors(self) -> Vector:
        return np.sqrt(np.diag(self.cov))

    def _ends(self, level: float) -> tuple[Vector, Vector]:
        is_determined = np.array([self.verdicts[label] == DETERMINED for label in self.labels])
        return interval_ends(self._entries, self.estimates, self._errors, is_determined, level)

    def _by_name(self, flat: Vector) -> dict[str, PyTree]:
        owners = np.array([entry.name for entry in self._entries], object)
        return {
            name: refill(self._values[name], flat[owners == name]) for name in dict.fromkeys(owners)
        }

    def _rows(self) -> list[tables.Row]:
        columns = (self._entries, self.estimates, self._errors, *self._ends(0.95))
        return tables.rows(zip(*columns, self.verdicts.values(), strict=True))

    def _summary(self) -> list[str]:
        prior = "" if self.log_prior is None else f", log prior {self.log_prior:.4f}"
        return [
            self.message,
            f"Log-likelihood {self.log_likelihood:.4f}{prior}, AIC {self.aic:.2f}, "
            f"BIC {self.bic:.2f}, {self.observations:,} observations.",
        ]


class Basis(NamedTuple):
    """What a prediction needs of a fit, beyond its public attributes."""

    entries: list[Entry]
    given: list[str]
    """The names that have no value in the fit, because each experiment gave its own."""
    profiler: Profiler | None
    """It holds the records and the curvature. A loaded fit has none."""


def basis_of(result: FitResult) -> Basis:
    return Basis(result._entries, result._given, result._profiler)


def objective_of(result: FitResult) -> Objective | None:
    """What the fit minimised, with its starting values. A loaded fit has none."""
    return None if result._profiler is None else result._profiler.objective


def interval_ends(
    entries: Sequence[Entry],
    estimates: Float[np.ndarray, "*fits free"],
    errors: Float[np.ndarray, "*fits free"],
    is_determined: Bool[np.ndarray, "*fits free"],
    level: float,
) -> tuple[Float[np.ndarray, "*fits free"], Float[np.ndarray, "*fits free"]]:
    """Wald's intervals on each number's unconstrained scale, or else its whole range."""
    reach, ends = quantile(level), np.empty((2, *estimates.shape))
    for index, entry in enumerate(entries):
        scale = entry.scale
        with np.errstate(all="ignore"):
            centre = scale.unconstrain(estimates[..., index])
            spread = reach * errors[..., index] / np.exp(scale.log_slope(centre))
            for side, (move, limit) in enumerate([(-spread, entry.lower), (spread, entry.upper)]):
                end = scale.constrain(centre + move)
                ends[side, ..., index] = np.where(is_determined[..., index], end, limit)
    return ends[0], ends[1]


def by_path(tree: PyTree) -> dict[str, np.ndarray]:
    paths = jax.tree.leaves_with_path(fitted_part(tree))
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def _nested(value: PyTree) -> PyTree:
    """An array as lists, and any other pytree as an object from each array's path to its lists."""
    if value is None:
        return None
    if eqx.is_array(value):
        array = np.asarray(value, float)
        return np.where(np.isfinite(array), array, None).tolist()  # type: ignore
    return {path: _nested(leaf) for path, leaf in by_path(value).items()}


def _for_people(values: dict[str, PyTree]) -> dict[str, PyTree]:
    return {name: plain(value) for name, value in values.items()}
