"""A fit as versioned JSON. Nothing in the file is ever run."""

import math
from collections import OrderedDict
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..common.arrays import float_dtype, listing
from ..data.files.json_files import read_stored, write_stored
from ..data.files.writing import FilePath
from ..errors import BucyError, DataError, ModelError
from ..filters.base import AbstractFilter
from ..models.parameters import check_names
from .problem.parameter_vector import Entry, count, fitted_part, plain
from .result import FitResult
from .uncertainty.standard_errors import UNDETERMINED

FORMAT, VERSION = "bucy fit", 1

_FIELDS = {
    "log_likelihood": float,
    "converged": bool,
    "interrupted": bool,
    "message": str,
    "notes": list,
    "observations": int,
    "evaluations": int,
}


def encode(result: FitResult) -> dict[str, Any]:
    """A number that is not finite becomes null. The verdicts tell which it was."""
    errors, lower, upper = (
        {name: _nested(value) for name, value in result._by_name(flat).items()}
        for flat in (result._errors, *result._ends(0.95))
    )
    return {
        "format": FORMAT,
        "format_version": VERSION,
        "params": {name: _nested(value) for name, value in result._values.items()},
        "stderr": errors,
        "intervals": {name: [lower[name], upper[name]] for name in errors},
        **{field: getattr(result, field) for field in _FIELDS},
        "log_prior": result.log_prior,
        "aic": result.aic,
        "bic": result.bic,
        "fitted": [
            {
                "name": entry.name,
                "label": entry.label,
                "estimate": float(estimate),
                "range": _nested(np.array([entry.lower, entry.upper])),
                "verdict": result.verdicts[entry.label],
            }
            for entry, estimate in zip(result._entries, result.estimates, strict=True)
        ],
        "cov": _nested(result._cov),
        "history": _nested(result.history),
        "optima": _nested(result.optima),
    }


def save(result: FitResult, path: FilePath) -> None:
    write_stored(path, FORMAT, VERSION, encode(result))


def load_fit(path: FilePath, flt: AbstractFilter | None = None) -> FitResult:
    """Read a fit that `FitResult.save` wrote.

    Args:
        path: The file.
        flt: A filter on the same model. With it, the result has its `filter`, and a network is
            rebuilt as one. Without it, a network is a dict of its arrays.
    """
    stored = read_stored(path, FORMAT, VERSION, "a saved fit")
    try:
        return _decode(stored, flt)
    except BucyError:
        raise
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as cause:
        raise DataError(f"{path} is a damaged fit: {type(cause).__name__}: {cause}.") from None


def _decode(stored: dict[str, Any], flt: AbstractFilter | None) -> FitResult:
    for field, kind in _FIELDS.items():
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
        **{field: stored[field] for field in _FIELDS},
        estimates=estimates,
        verdicts=verdicts,
        log_prior=None if stored["log_prior"] is None else float(stored["log_prior"]),
        history=np.array(stored["history"], float),
        optima=np.nan_to_num(np.array(stored["optima"], float), nan=-np.inf),
        _values=values,
        _entries=entries,
        _cov=cov,
        _filter=flt,
    )


def _restore(values: dict[str, Any], flt: AbstractFilter) -> tuple[dict[str, Any], AbstractFilter]:
    """The values in the model's own structures, and the filter at those that are shared."""
    params, restored, shared = flt.model.params, {}, {}
    check_names(values, params)
    for name, value in values.items():
        arrays, like = _by_path(value), _by_path(params[name])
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


def _by_path(tree: Any) -> dict[str, Any]:
    paths = jax.tree.leaves_with_path(fitted_part(tree))
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def _nested(value: Any) -> Any:
    """An array as lists, and any other pytree as an object from each array's path to its lists."""
    if value is None:
        return None
    if eqx.is_array(value):
        array = np.asarray(value, float)
        return np.where(np.isfinite(array), array, None).tolist()  # type: ignore
    return {path: _nested(leaf) for path, leaf in _by_path(value).items()}


def _arrays(stored: Any) -> Any:
    if isinstance(stored, dict):
        # A plain dict would be flattened in the order of its keys, and not in that of the labels.
        return OrderedDict((path, _arrays(value)) for path, value in stored.items())
    array = np.array(stored, float)
    if not np.isfinite(array).all():
        raise ValueError("a parameter's value is missing")
    return array


def _range(lower: Any, upper: Any) -> tuple[float, float]:
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)
