"""The arguments of `diffrax.diffeqsolve` that bucy does not take, and what stands for each."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

from ..errors import OptionError

_P = ParamSpec("_P")
_T = TypeVar("_T")

_INSTEAD = {
    "stepsize_controller": "bucy controls the steps itself. Set rtol, atol and max_dt for "
    "error-controlled steps, or dt for fixed ones.",
    "adjoint": "Both forward and reverse mode work as they are, and reverse mode keeps "
    "checkpoints, so its memory is bounded. The settings that bear on a derivative are rtol, or dt "
    "for fixed steps, and backend.",
    "dt0": "bucy chooses the first step. Set dt for fixed steps, or max_dt to limit "
    "error-controlled ones.",
    "saveat": "The results are at the times of the record. For an estimate at other times, call "
    "bucy.smooth or bucy.forecast.",
}


def refuse_diffrax_options(owner: str, given: Iterable[str], function: Callable) -> None:
    """Raise for such a keyword, unless `function` may have a use of its own for it."""
    for name in _INSTEAD.keys() & given:
        own = inspect.signature(function).parameters.values()
        if not any(each.name == name or each.kind == each.VAR_KEYWORD for each in own):
            raise OptionError(f"{owner} takes no {name}. {_INSTEAD[name]}")


def without_diffrax_options(function: Callable[_P, _T]) -> Callable[_P, _T]:
    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        refuse_diffrax_options(function.__name__, kwargs, function)
        return function(*args, **kwargs)

    return checked
