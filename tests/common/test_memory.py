"""Chunks follow from the device's memory."""

import types

import jax
import pytest

from bucy.common import memory
from bucy.limits import MAX_CHUNK_BYTES


def gpu(monkeypatch, stats):
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    monkeypatch.setattr(memory, "device_of", lambda mesh=None: device)


@pytest.mark.parametrize("gib", [2, 11, 60])
@pytest.mark.parametrize("run_bytes", [300_000, 7_000_000])
def test_a_chunk_takes_an_eighth_to_a_quarter_of_a_gpu(monkeypatch, gib, run_bytes):
    gpu(monkeypatch, {"bytes_limit": gib * 2**30, "bytes_in_use": 2**30})
    chunk = memory.runs_at_once(10**6, run_bytes, "xla")
    assert 1 / 8 < chunk * run_bytes / (gib * 2**30) <= 1 / 4 and chunk.bit_count() == 1


def test_few_runs_and_huge_runs(monkeypatch):
    gpu(monkeypatch, {"bytes_limit": 2**34})
    assert memory.runs_at_once(100, 1000, "xla") == 128
    assert memory.runs_at_once(100, 2**35, "xla") == 1


def test_a_device_that_reports_nothing(monkeypatch):
    gpu(monkeypatch, None)
    assert memory.device_bytes() == MAX_CHUNK_BYTES


def test_the_default_device_is_followed():
    for chosen in (jax.devices("cpu")[-1], "cpu"):
        with jax.default_device(chosen):
            assert memory.device_of().platform == "cpu"
            assert memory.runs_at_once(10**6, 1000, "native") == 256
