"""The errors that bucy raises on purpose."""


class BucyError(Exception):
    """The base of every error that bucy raises on purpose."""


class ModelError(BucyError, ValueError):
    """A model, or one of its parameters, is malformed or does not suit the method."""


class DataError(BucyError, ValueError):
    """A record or a file is malformed, or does not match the model."""


class OptionError(BucyError, ValueError):
    """An argument has a value that the function does not accept."""


class LimitError(BucyError, ValueError):
    """The request is past one of the stated limits."""


class BackendError(BucyError, RuntimeError):
    """`backend="native"` was asked for, and the compiled kernel cannot serve."""


class FilterError(BucyError, RuntimeError):
    """A run failed numerically."""
