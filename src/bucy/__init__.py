"""Differentiable nonlinear filtering in continuous time."""

from .data.records import Experiment, Increments, Inputs, Samples
from .errors import (
    BackendError,
    BucyError,
    DataError,
    FilterError,
    LimitError,
    ModelError,
    OptionError,
)
from .models.gaussian import Gaussian
from .models.model import Model
from .models.parameters import bounded, fixed, positive


def __getattr__(name: str) -> object:
    import importlib

    return importlib.import_module("bucy._unlisted").find(name)
