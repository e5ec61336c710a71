"""The parameter table: bounds, scales, priors, and the drawing of starts."""

import dataclasses
import importlib
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...models.parameters import Parameter, fixed
from .tables import Row, by_identifier, read_rows

_LOGARITHMS = {"lin": None, "log": 1.0, "log10": math.log(10)}
_WIDE = 100
"""The ratio of the bounds from which format 2, which has no scales, draws in the logarithm."""
_MARGIN = 1e-6
"""How far inside its bounds a start is put, since a fit cannot leave a bound."""

_FAMILIES: dict[str, tuple[str, int, Callable[..., tuple[float, ...]]]] = {
    "normal": ("norm", 2, lambda mean, sd: (mean, sd)),
    "laplace": ("laplace", 2, lambda centre, scale: (centre, scale)),
    "uniform": ("uniform", 2, lambda low, high: (low, high - low)),
    "cauchy": ("cauchy", 2, lambda centre, scale: (centre, scale)),
    "chisquare": ("chi2", 1, lambda df: (df, 0, 1)),
    "exponential": ("expon", 1, lambda scale: (0, scale)),
    "gamma": ("gamma", 2, lambda shape, scale: (shape, 0, scale)),
    "rayleigh": ("rayleigh", 1, lambda scale: (0, scale)),
}
"""SciPy's name for each, the count of its parameters, and SciPy's arguments."""
_FORMAT_1 = {name: name for name in ("uniform", "normal", "laplace")}
_FORMAT_1 |= {"logNormal": "log-normal", "logLaplace": "log-laplace"}
_ON_SCALE = {f"parameterScale{name.title()}": name for name in ("uniform", "normal", "laplace")}
_FORMAT_2 = (*_FAMILIES, "log-normal", "log-laplace", "log-uniform")
_OPTIONAL = """parameterScale lowerBound upperBound nominalValue priorDistribution priorParameters
    objectivePriorType objectivePriorParameters initializationPriorType
    initializationPriorParameters""".split()


@dataclasses.dataclass(frozen=True)
class Law:
    """The law of a parameter, or of its logarithm, by SciPy's name and arguments."""

    family: str
    args: tuple[float, ...]
    log_base: float | None = None
    """The natural logarithm of the base, if the law is that of the parameter's logarithm."""
    is_on_scale: bool = False
    """Whether the objective takes the density of that logarithm, and not of the parameter."""
    log_mass: float = 0.0
    """Of the part within the bounds, if the law is truncated."""

    def log_prob(self, value: Array) -> Float[Array, ""]:
        x = value if self.log_base is None else jnp.log(value) / self.log_base
        if self.family == "rayleigh":
            density = jnp.log(x / self.args[1] ** 2) - 0.5 * (x / self.args[1]) ** 2
        elif self.family == "uniform":
            # A value on its bound must not be rounded out of it.
            low, width = self.args
            slack = 16 * jnp.finfo(jnp.result_type(x, float)).eps * (abs(low) + width)
            is_inside = (x >= low - slack) & (x <= low + width + slack)
            density = jnp.where(is_inside, -math.log(width), -jnp.inf)
        else:
            density = self._in("jax.scipy.stats").logpdf(x, *self.args)
        if self.log_base is not None and not self.is_on_scale:
            density = density - jnp.log(value * self.log_base)
        return density - self.log_mass

    def share_below(self, value: float) -> float:
        if self.log_base is not None:
            value = math.log(value) / self.log_base if value > 0 else -math.inf
        return float(self._in("scipy.stats").cdf(value, *self.args))

    def quantiles(self, shares: Sequence[float] | np.ndarray) -> np.ndarray:
        x = self._in("scipy.stats").ppf(shares, *self.args)
        with np.errstate(over="ignore"):
            return x if self.log_base is None else np.exp(x * self.log_base)

    def _in(self, module: str) -> ModuleType:
        # These modules are slow to import, and most programs never need them.
        return getattr(importlib.import_module(module), self.family)


class TableParameter(NamedTuple):
    nominal: float
    """NaN if the table gives none."""
    lower: float
    upper: float
    is_estimated: bool
    prior: Law | None = None
    start_law: Law | None = None
    """None if nothing bounds the parameter, so that no start can be drawn."""

    def declared(self) -> Parameter:
        """As the model holds it: at a value from which a fit can start."""
        if not self.is_estimated:
            if self.lower < self.nominal < self.upper:
                return Parameter(self.nominal, self.lower, self.upper, is_fixed=True)
            return fixed(self.nominal)
        value = self.nominal
        if math.isnan(value):
            value = self._drawn(np.array(0.5)) if self.start_law else 1.0
        return Parameter(float(self.inside(np.array(value))), self.lower, self.upper)

    def draw(self, count: int, generator: np.random.Generator) -> Float[np.ndarray, " count"]:
        return self.inside(self._drawn(generator.uniform(size=count)))

    def inside(self, values: np.ndarray) -> np.ndarray:
        width = self.upper - self.lower
        # Beside a bound of zero, the margin must not move a value that is merely small.
        margin = lambda end: _MARGIN * min(width, abs(end) or 1e-6)
        low = self.lower + margin(self.lower) if math.isfinite(self.lower) else -math.inf
        high = self.upper - margin(self.upper) if math.isfinite(self.upper) else math.inf
        is_clear = (self.lower == 0) & (values > 0) & (values < high)
        return np.where(is_clear, values, np.clip(values, low, high))

    def _drawn(self, shares: np.ndarray) -> np.ndarray:
        law = self.start_law
        assert law is not None
        # Format 1 clips its draws to the bounds, and format 2 truncates its laws.
        first = law.share_below(self.lower) if law.log_mass else 0.0
        return law.quantiles(first + shares * math.exp(law.log_mass))


def read_parameters(paths: Sequence[str], version: int) -> dict[str, TableParameter]:
    required = ["parameterId", "estimate"] + ["parameterScale"] * (version == 1)
    rows = by_identifier(read_rows(paths, required, _OPTIONAL), "parameterId")
    table = {name: _parameter(row, version) for name, row in rows.items()}
    if version == 2 and any(each.prior for each in table.values()):
        for name, each in table.items():
            if each.is_estimated and not each.prior and math.isfinite(each.upper - each.lower):
                table[name] = each._replace(prior=_uniform(each.lower, each.upper, None))
    return table


def _parameter(row: Row, version: int) -> TableParameter:
    flag = row.text("estimate").lower()
    if flag not in ("0", "1", "0.0", "1.0", "true", "false"):
        raise row.error(f"estimate must be 0, 1, true or false, but it is {flag[:60]!r}.")
    foreign = ("priorDistribution",) if version == 1 else ("objectivePriorType",)
    for column in filter(row.text, foreign):
        raise row.error(f"format {version} does not have the column {column}.")
    if flag.startswith(("0", "f")):
        bounds = row.number("lowerBound", -math.inf), row.number("upperBound", math.inf)
        return TableParameter(row.number("nominalValue"), *bounds, False)
    nominal = row.number("nominalValue", math.nan)
    lower, upper = row.number("lowerBound"), row.number("upperBound")
    if not lower <= upper or math.isinf(nominal) or (lower == upper and math.isinf(lower)):
        raise row.error(
            f"the range from {lower:g} to {upper:g} is empty, or the value is infinite."
        )
    if lower == upper:
        return TableParameter(lower, lower, upper, False)
    base = _LOGARITHMS[row.choice("parameterScale", _LOGARITHMS, "lin")]
    if base is not None and lower < 0:
        raise row.error(f"the scale is logarithmic, so lowerBound cannot be {lower:g}.")
    if version == 1:
        prior = _law_1(row, "objectivePrior", base, lower, upper)
        start = _law_1(row, "initializationPrior", base, lower, upper)
    else:
        start = prior = _law_2(row, lower, upper)
        if not row.text("parameterScale") and 0 < _WIDE * lower <= upper:
            base = 1.0
    if prior is not None:
        low, high = prior.quantiles([0, 1])
        # A fit must not leave the range in which the prior has any density.
        lower, upper = max(lower, float(low)), min(upper, float(high))
        if not lower < upper:
            raise row.error("the prior has no probability between the bounds.")
    if start is None and math.isfinite(upper - lower):
        start = _uniform(lower, upper, base if lower > 0 else None)
    return TableParameter(nominal, lower, upper, True, prior, start)


def _uniform(lower: float, upper: float, base: float | None) -> Law:
    low, high = (lower, upper) if base is None else (math.log(x) / base for x in (lower, upper))
    return Law("uniform", (low, high - low), base, is_on_scale=True)


def _law_1(row: Row, stem: str, base: float | None, lower: float, upper: float) -> Law | None:
    if not (row.text(stem + "Type") or row.text(stem + "Parameters")):
        return None
    name = row.choice(stem + "Type", _FORMAT_1 | _ON_SCALE, "parameterScaleUniform")
    values = row.numbers(stem + "Parameters")
    if name == "parameterScaleUniform" and not values:
        return None
    if name in _ON_SCALE:
        law = _law(row, _ON_SCALE[name], values)
        return dataclasses.replace(law, log_base=base, is_on_scale=True)
    return _law(row, _FORMAT_1[name], values or [lower, upper] * (name == "uniform"))


def _law_2(row: Row, lower: float, upper: float) -> Law | None:
    if not (row.text("priorDistribution") or row.text("priorParameters")):
        return None
    law = _law(row, row.choice("priorDistribution", _FORMAT_2), row.numbers("priorParameters"))
    mass = law.share_below(upper) - law.share_below(lower)
    if not mass > 0:
        raise row.error("the prior has no probability between the bounds.")
    return dataclasses.replace(law, log_mass=math.log(mass))


def _law(row: Row, name: str, values: list[float]) -> Law:
    family, count, arguments = _FAMILIES[name.removeprefix("log-")]
    if len(values) != count:
        raise row.error(f"a {name} prior has {count} parameters, but {len(values)} are given.")
    given = values
    if name == "log-uniform":
        values = [math.log(value) if value > 0 else math.nan for value in values]
    law = Law(family, arguments(*values), 1.0 if name.startswith("log-") else None)
    if not np.isfinite(values).all() or np.isnan(law.share_below(1.0)):
        raise row.error(f"a {name} prior cannot have the parameters {given}.")
    return law
