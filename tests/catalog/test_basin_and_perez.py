"""The two commands, against values from separate NumPy and SciPy programs."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from support.files import ROOT

from bucy.cli import main
from bucy.cli.commands import reproduce_basin, reproduce_perez

pytestmark = pytest.mark.slow

SINUSOID = json.loads((ROOT / "tests/data/terpolymer_reference.json").read_text())["sinusoid"]
# Each is a mean square error and its standard error.
BASIN = {
    "bilinear": (0.361, 0.003),
    "mixed": (0.390, 0.007),
    "linearized": (0.402, 0.006),
    "extended": (0.364, 0.004),
}
PEREZ = {
    "grid": ([0.238, 0.094], [0.003, 0.002]),
    "closure": ([0.240, 0.094], [0.003, 0.002]),
    "extended": ([0.251, 0.099], [0.003, 0.002]),
    "lifted": ([0.350, 0.22], [0.005, 0.01]),
}


def reproduce(module, runs, experiments, folder):
    """The command's JSON and its text, and what each experiment returned. Each runs once."""
    results, figure = {}, folder / "figure.png"

    def once(name, experiment):
        return lambda *given: results.get(name) or results.setdefault(name, experiment(*given))

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BUCY_NO_CACHE", "1")
        for name in experiments:
            patch.setattr(module, name, once(name, getattr(module, name)))
        line = ["reproduce", module.command.name, "--runs", str(runs), "--figure", str(figure)]
        outputs = [CliRunner().invoke(main, line + flags) for flags in (["--json"], [])]
    assert [output.exit_code for output in outputs] == [0, 0], outputs[0].exception
    assert figure.read_bytes().startswith(b"\x89PNG")
    return json.loads(outputs[0].stdout) | {"text": outputs[1].stdout} | results


@pytest.fixture(scope="module")
def basin(tmp_path_factory):
    experiments = ("basin_sinusoid", "basin_study")
    return reproduce(reproduce_basin, 1000, experiments, tmp_path_factory.mktemp("basin"))


@pytest.fixture(scope="module")
def perez(tmp_path_factory):
    experiments = ("perez_run", "perez_study")
    return reproduce(reproduce_perez, 3000, experiments, tmp_path_factory.mktemp("perez"))


def assert_within_three_standard_errors(row, expected, stderr):
    assert (abs(np.subtract(row["mse"], expected)) < 3 * np.hypot(row["mse_stderr"], stderr)).all()


@pytest.mark.parametrize("name", BASIN)
def test_basins_sinusoid_run(basin, name):
    (truth, estimates), reference = basin["basin_sinusoid"], SINUSOID[name]
    estimate = estimates[name]
    for value, expected in (
        (truth.x[100], SINUSOID["state"]["t=1"]),
        (truth.x[-1], SINUSOID["state"]["t=10"]),
        (estimate.mean[100], reference["mean t=1"]),
        (estimate.mean[-1], reference["mean t=10"]),
        (np.diag(estimate.cov[-1]), reference["variances t=10"]),
        (np.sqrt(np.mean((estimate.mean - truth.x) ** 2, axis=0)), reference["rms per state"]),
        (basin["filters"][name]["sinusoid_rms"], reference["rms"]),
    ):
        np.testing.assert_allclose(value, expected, rtol=0, atol=2e-4)


@pytest.mark.parametrize("name", BASIN)
def test_basins_filters_under_white_noise(basin, name):
    assert_within_three_standard_errors(basin["filters"][name], *BASIN[name])


def test_basins_claims_hold(basin):
    assert [claim["holds"] for claim in basin["claims"]] == [True, True, True, None, True, None]
    assert "bilinear 0.265 < mixed 0.318" in basin["text"]


@pytest.mark.parametrize("name", PEREZ)
def test_perezs_filters_under_white_noise(perez, name):
    assert_within_three_standard_errors(perez["filters"][name], *PEREZ[name])
    assert perez["filters"][name]["diverged"] == 0


def test_of_perezs_claims_only_the_convergence_of_z_holds(perez):
    assert [claim["holds"] for claim in perez["claims"]] == [False, True, False, False]
    assert "The extended Kalman filter fails" in perez["text"]
    truth, estimates = perez["perez_run"]
    x = estimates["lifted"].mean[:, 0]
    assert truth.t[np.argmax(x < 0)] == pytest.approx(0.0037, abs=2e-4)
    assert x[-1] == pytest.approx(-12.4, abs=0.6)
