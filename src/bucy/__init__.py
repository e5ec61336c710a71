"""Differentiable nonlinear filtering in continuous time."""

# The names are listed in exports.py, which is imported when the first of them is used. So the
# command can print its help without importing JAX.

import importlib as _importlib
import typing as _typing

from . import compat

if _typing.TYPE_CHECKING:
    from .exports import *  # noqa: F403
else:

    def _load() -> None:
        exports = vars(_importlib.import_module(".exports", __name__))
        public = {name: value for name, value in exports.items() if not name.startswith("_")}
        globals().update(public, __all__=sorted(public))

    def __getattr__(name: str) -> object:
        # A submodule comes first: bucy's own modules ask for one while they are being imported.
        if (module := compat.submodule(__name__, name)) is not None:
            return module
        if name == "__all__" or not name.startswith("_"):
            _load()
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _load()
        return sorted(globals())


compat.install()
