"""Every dotted path that the API reference of release 0.1.0 listed still leads to its object."""

import functools
import importlib
import pickle
import sys
import warnings

import pytest
from support.files import ROOT

import bucy

PATHS = (ROOT / "tests/data/paths_0.1.0.txt").read_text().split()


def by_import(module, name):
    scope = {}
    exec(f"import {module}\nfound = {module}.{name}", scope)
    return scope["found"]


def by_from_import(module, name):
    scope = {}
    exec(f"from {module} import {name} as found", scope)
    return scope["found"]


def by_attribute(module, name):
    return functools.reduce(getattr, [*module.split(".")[1:], name], bucy)


def by_pickle(module, name):
    return pickle.loads(f"c{module}\n{name}\n.".encode())


def forget_removed_modules():
    """Leave things as they are after a plain `import bucy`."""
    loaded = [path for path in sys.modules if path.startswith("bucy.")]
    for path in sorted(loaded, reverse=True):
        if not hasattr(sys.modules[path], "__file__"):
            parent, _, name = path.rpartition(".")
            del sys.modules[path], vars(sys.modules[parent])[name]


@pytest.mark.parametrize("reach", [by_import, by_from_import, by_attribute, by_pickle])
def test_released_paths(reach):
    assert len(PATHS) > 90
    for path in PATHS:
        module, _, name = path.rpartition(".")
        home = bucy.catalog if module.startswith("bucy.catalog") else bucy
        forget_removed_modules()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert reach(module, name) is getattr(home, name), path
        if name in vars(sys.modules[module]):
            assert not caught, path
        else:
            assert {warning.category for warning in caught} == {DeprecationWarning}, path
            assert f"Use {home.__name__}.{name}." in str(caught[-1].message)


def test_the_warning_points_at_the_callers_line():
    # Python shows a DeprecationWarning by default only if it points into the user's script.
    forget_removed_modules()
    with pytest.warns(DeprecationWarning) as caught:
        from bucy.analysis.smoothing import smooth  # noqa: F401

        from bucy.filters.gaussian import KalmanFilter  # noqa: F401
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_star_import_gives_the_old_names():
    scope = {}
    exec("from bucy.inference.priors import *\nfrom bucy.filters.grid import *", scope)
    assert (scope["LogNormal"], scope["GridFilter"]) == (bucy.LogNormal, bucy.GridFilter)


def test_a_path_that_never_existed_is_an_ordinary_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("bucy.analysis.nothing")
    assert not hasattr(bucy, "nothing")
    assert not hasattr(bucy.filters.gaussian, "GridFilter")
