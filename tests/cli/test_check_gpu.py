"""`bucy check-gpu`, with a second CPU device in the GPU's place."""

import re

import jax
import numpy as np
import pytest
from support.command import run
from support.processes import run_on_devices

from bucy.catalog.devices import agreement, plain_scan
from bucy.cli.commands import check_gpu


@pytest.mark.slow
def test_on_a_second_cpu_device():
    arguments = "--no-cache check-gpu --device cpu:1 --model cubic-sensor --samples 0".split()
    output = run_on_devices(f"from bucy.cli import main\nmain({arguments})", 2)
    assert re.findall(r"cubic-sensor +(float\d+) .* agrees", output) == ["float64", "float32"]


@pytest.mark.slow
def test_the_benchmark(monkeypatch):
    monkeypatch.setattr(check_gpu, "differences", lambda *_: {"mean": 0.0})
    monkeypatch.setattr(plain_scan, "WORKLOADS", {"W3": plain_scan.WORKLOADS["W3"]})
    result = run("check-gpu", "--device", "cpu", "--samples", 3)
    assert result.exit_code == 0 and re.search(r"W3: .* records( +\d+\.\d\d){3}", result.stdout)


@pytest.mark.parametrize("found", [[1.0, 2.001], [1.0, np.nan], [1.0, -np.inf]])
def test_a_difference_fails_the_command(monkeypatch, found):
    difference = agreement.relative_difference(np.array(found), np.array([1.0, 2.0]))
    monkeypatch.setattr(check_gpu, "differences", lambda *_: {"mean": 0.0, "std": difference})
    result = run("check-gpu", "--device", "cpu", "--model", "nile", "--samples", 0)
    assert result.exit_code == 1 and "DIFFERS" in result.stdout
    assert "differ for nile in float64" in result.stderr


@pytest.mark.parametrize("device", ["gpu:99", "cpu:99", "cpu:x", "abacus"])
def test_a_device_that_is_not_there(device):
    result = run("check-gpu", "--device", device)
    assert result.exit_code == 1
    assert f"no device {device!r}. It has {jax.devices()[0].platform}:0" in result.stderr
