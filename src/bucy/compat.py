"""The module paths of release 0.1.0, which keep importing with a `DeprecationWarning`.

The table holds no new paths. A name is looked up at `bucy.name` or `bucy.catalog.name`, so it can
move again with no change here.
"""

import importlib
import importlib.util
import sys
import warnings
from collections.abc import Sequence
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "analysis": "",
    "analysis.bounds": "mse_bounds MSEBounds gilman_rhodes_bound",
    "analysis.cramer_rao": "cramer_rao_bound CramerRaoBound",
    "analysis.expansions": "low_noise_expansion weak_expansion Expansion",
    "analysis.filter_bounds": "error_bound",
    "analysis.forecasting": "forecast",
    "analysis.montecarlo": "monte_carlo",
    "analysis.online": "Online",
    "analysis.simulation": "simulate Simulation",
    "analysis.smoothing": "smooth",
    "analysis.study": "Study DivergenceWarning",
    "catalog.browne": "browne_study",
    "catalog.cubic": "cubic_sensor",
    "catalog.reactor": "terpolymer terpolymer_experiment terpolymer_feeds",
    "catalog.river": "nile",
    "catalog.saydy": "weakly_nonlinear low_noise benes",
    "catalog.switching": "telegraph",
    "data.table": "read_table",
    "filters.benes": "BenesFilter",
    "filters.contract": "AbstractFilter",
    "filters.estimate": "Estimate",
    "filters.gains": "BoundOptimalFilter ConstantGainFilter LinearGainFilter",
    "filters.gaussian": "GaussianFilter KalmanFilter PolynomialFilter ExtendedFilter "
    "CubatureFilter UnscentedFilter",
    "filters.grid": "GridFilter",
    "filters.lifted": "LiftedFilter",
    "filters.linearized": "LinearizedFilter MixedFilter",
    "filters.nominal": "NominalKalmanFilter",
    "filters.observation": "Observation",
    "filters.particle": "ParticleFilter",
    "filters.status": "Status",
    "filters.step": "Step",
    "inference.density": "log_density LogDensity",
    "inference.design": "design_inputs Design",
    "inference.diagnostics": "diagnose Diagnostics",
    "inference.planning": "fisher_information Information",
    "inference.priors": "Normal LogNormal",
    "inference.profiles": "Profile",
    "inference.search": "ConvergenceWarning",
    "inference.storage": "load_fit",
    "models.chain": "MarkovChain",
    "models.network": "reaction_network",
    "models.switching": "SwitchingModel",
    "models.tensors": "polynomial",
    "plots.browne": "plot_browne",
}
_NAMES = {f"bucy.{path}": names.split() for path, names in _MOVED.items()}
_SERVED = {*_NAMES, *(path.rpartition(".")[0] for path in _NAMES)} - {"bucy"}


def install() -> None:
    """Serve the old paths. Call it before any of bucy's folders is imported."""
    sys.meta_path.insert(0, _OldPaths())


def submodule(package: str, name: str) -> ModuleType | None:
    """A package's module of that name, present or removed, or None if it never had one."""
    if name.startswith("_") or not name.isidentifier():
        return None
    path = f"{package}.{name}"
    return importlib.import_module(path) if importlib.util.find_spec(path) else None


def _public_home(path: str) -> str:
    return "bucy.catalog" if path.startswith("bucy.catalog.") else "bucy"


def _serve_old_names(module: ModuleType) -> None:
    """Give a module the names and the submodules that it had."""
    path = module.__name__
    names, home = _NAMES.get(path, []), _public_home(path)

    def old_attribute(name: str) -> object:
        if name in names:
            message = f"{path}.{name} has moved. Use {home}.{name}."
            warnings.warn(message, DeprecationWarning, stacklevel=2)
            return getattr(importlib.import_module(home), name)
        if "__path__" in vars(module) and (found := submodule(path, name)) is not None:
            return found
        raise AttributeError(f"module {path!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = old_attribute
    if names:
        vars(module).setdefault("__all__", names)


class _OldPaths:
    """Finds the modules that had other names, whether or not they still have a file."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname not in _SERVED:
            return None
        for finder in sys.meta_path:
            if not isinstance(finder, _OldPaths) and hasattr(finder, "find_spec"):
                spec = finder.find_spec(fullname, path, target)
                # A folder that an upgrade left behind, with no source in it, has no loader.
                if spec is not None and spec.loader is not None:
                    spec.loader = _Present(spec.loader)
                    return spec
        return ModuleSpec(fullname, _Removed(), is_package=not _NAMES.get(fullname))


class _Present(Loader):
    """Loads a module as its own loader does, and then adds its old names."""

    def __init__(self, loader: Loader):
        self.loader = loader

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        _serve_old_names(module)


class _Removed(Loader):
    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__
        if _NAMES[path]:
            public = ", ".join(f"{_public_home(path)}.{name}" for name in _NAMES[path])
            warnings.warn(f"{path} has moved. Use {public}.", DeprecationWarning, stacklevel=2)
        _serve_old_names(module)
