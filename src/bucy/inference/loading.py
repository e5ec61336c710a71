"""Reading a saved fit. Nothing in the file is ever run."""

import math
import warnings
from collections import OrderedDict
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..common.arrays import float_dtype, listing
from ..data.files.json_files import read_stored
from ..data.files.writing import FilePath
from ..errors import BucyError, DataError, ModelError
from ..filters.base import AbstractFilter
from ..models.parameters import Parameter, check_names
from .problem.parameter_vector import Entry, count, flatten, plain
from .result import FORMAT, PLAIN_FIELDS, VERSION, FitResult, by_path
from .uncertainty.standard_errors import UNDETERMINED


def load_fit(path: FilePath, flt: AbstractFilter | None = None) -> FitResult:
    """Read a fit that `FitResult.save` wrote.

    Args:
        path: The file.
        flt: A filter on the same model. With it, the result has its `filter`, and a network is
            rebuilt as one. Without it, a network is a dict of its arrays. The saved values
            replace the filter's. Each way in which its parameters differ from those of the saved
            fit gives a warning.
    """
    stored = read_stored(path, FORMAT, VERSION, "a saved fit")
    try:
        result = _decode(stored, flt)
        differences = [] if flt is None else _differences(stored, flt.model.parameters)
    except BucyError:
        raise
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as cause:
        raise DataError(f"{path} is a damaged fit: {type(cause).__name__}: {cause}.") from None
    for difference in differences:
        warnings.warn(f"The model differs from the one that was fitted. {difference}", stacklevel=2)
    return result


def _differences(stored: dict[str, Any], parameters: dict[str, Parameter]) -> list[str]:
    ranges = {row["name"]: _range(*row["range"]) for row in stored["fitted"]}
    found = []
    for name, parameter in parameters.items():
        if name in ranges:
            if ranges[name] != (parameter.lower, parameter.upper):
                found.append(
                    f"{name!r} was fitted within [{ranges[name][0]:g}, {ranges[name][1]:g}], and "
                    f"its range is now [{parameter.lower:g}, {parameter.upper:g}]."
                )
        elif name in stored["params"]:
            saved, own = flatten(_arrays(stored["params"][name])), flatten(parameter.value)
            # A value that has only been rounded to single precision is the same value.
            if not np.array_equal(saved, own) and not _is_rounded(saved, own):
                found.append(
                    f"{name!r} was held at {_shown(saved)}, and the model now has {_shown(own)}. "
                    "The loaded filter has the saved value, to which the estimates belong."
                )
        elif name not in stored.get("given_by_experiments", ()):
            found.append(
                f"The saved fit has no value of {name!r}, so the loaded filter keeps the model's. "
                "The estimates and their errors take no account of it."
            )
    return found


def _is_rounded(a: np.ndarray, b: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(a.astype(np.float32), b) or np.array_equal(a, b.astype(np.float32))


def _shown(values: np.ndarray) -> str:
    return listing(f"{value:.12g}" for value in values[:6]) + (", ..." if values.size > 6 else "")


def _decode(stored: dict[str, Any], flt: AbstractFilter | None) -> FitResult:
    for field, kind in PLAIN_FIELDS.items():
        if type(stored[field]) is not kind and (kind, type(stored[field])) != (float, int):
            raise TypeError(f"{field} is {stored[field]!r}")
    rows = stored["fitted"]
    entries = [Entry(str(row["name"]), str(row["label"]), *_range(*row["range"])) for row in rows]
    verdicts = {str(row["label"]): str(row["verdict"]) for row in rows}
    values = {name: _arrays(value) for name, value in stored["params"].items()}
    estimates, owners = (
        np.array([float(row["estimate"]) for row in rows]),
        [e.name for e in entries],
    )
    if not rows or len(verdicts) < len(rows) or stored["observations"] < 1:
        raise ValueError("it lists no fitted numbers or no observations, or a label twice")
    for name in set(owners):
        if count(values[name]) != owners.count(name):
            raise ValueError(f"the size of {name!r} differs between params and fitted")
    cov = None
    if stored["cov"] is not None:
        cov = np.array(stored["cov"], float).reshape(len(rows), len(rows))
        unknown = np.flatnonzero([verdict == UNDETERMINED for verdict in verdicts.values()])
        cov[unknown, unknown] = np.inf
    if flt is not None:
        values, flt = _restore(values, flt)
    return FitResult(
        **{field: stored[field] for field in PLAIN_FIELDS},
        estimates=estimates,
        verdicts=verdicts,
        log_prior=None if stored["log_prior"] is None else float(stored["log_prior"]),
        history=np.array(stored["history"], float),
        optima=np.nan_to_num(np.array(stored["optima"], float), nan=-np.inf),
        _values=values,
        _given=[str(name) for name in stored.get("given_by_experiments", ())],
        _entries=entries,
        _cov=cov,
        _filter=flt,
    )


def _restore(
    values: dict[str, PyTree], flt: AbstractFilter
) -> tuple[dict[str, PyTree], AbstractFilter]:
    """The values in the model's own structures, and the filter at those that are shared."""
    params, restored, shared = flt.model.params, {}, {}
    check_names(values, params)
    for name, value in values.items():
        arrays, like = by_path(value), by_path(params[name])
        shapes = [[a.shape for a in tree.values()] for tree in (arrays, like)]
        is_shared = shapes[0] == shapes[1]
        if list(arrays) != list(like) or not (is_shared or [s[1:] for s in shapes[0]] == shapes[1]):
            raise ModelError(
                f"The saved {name!r} has shape {listing(shapes[0])}, which does not suit the "
                f"model's, of shape {listing(shapes[1])}."
            )
        leaves = iter(array.astype(float_dtype()) for array in arrays.values())
        fill = lambda leaf, leaves=leaves: next(leaves) if eqx.is_inexact_array(leaf) else leaf
        restored[name] = jax.tree.map(fill, params[name])
        if is_shared:
            shared[name] = plain(restored[name])
    return restored, flt.with_params(shared)


def _arrays(stored: PyTree) -> PyTree:
    if isinstance(stored, dict):
        # A plain dict would be flattened in the order of its keys, and not in that of the labels.
        return OrderedDict((path, _arrays(value)) for path, value in stored.items())
    array = np.array(stored, float)
    if not np.isfinite(array).all():
        raise ValueError("a parameter's value is missing")
    return array


def _range(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)
