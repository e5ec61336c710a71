"""Where the tests find their data."""

import pathlib

import numpy as np
import pytest

ROOT = pathlib.Path(__file__).parents[2]


def data_path(name):
    for folder in (ROOT / "tests" / "data", ROOT.parent / "shared" / "data"):
        if (folder / name).exists():
            return folder / name
    pytest.skip(f"{name} is not redistributed, and ../shared/data is absent")


def columns(name):
    return np.loadtxt(data_path(name), delimiter=",", skiprows=1)
