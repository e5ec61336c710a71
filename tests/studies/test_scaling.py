"""Studies that are resumed, or shared among devices and processes."""

import json
import pathlib
import shutil
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
from support.processes import run_on_devices, run_on_processes
from support.studies import MODEL, SOURCE, figures, study

import bucy
from bucy.studies import runner


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.npz"


def count_chunks(monkeypatch, interrupt_at=None):
    firsts, real = [], runner.sum_on_devices

    def counting(job, index, *rest):
        if index[0, 0, 0] == interrupt_at:
            raise KeyboardInterrupt
        firsts.append(index[0, 0, 0])
        return real(job, index, *rest)

    monkeypatch.setattr(runner, "sum_on_devices", counting)
    return firsts


def test_an_interrupted_study_goes_on_where_it_stopped(path, monkeypatch):
    whole = figures(study())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        count_chunks(patch, interrupt_at=128)
        study(checkpoint=path)
    firsts = count_chunks(monkeypatch)
    np.testing.assert_array_equal(figures(study(checkpoint=path)), whole)
    assert firsts == [0, 128]


def test_a_stored_checkpoint_of_format_1_is_resumed(path, monkeypatch):
    shutil.copy(pathlib.Path(__file__).parents[1] / "data" / "study_checkpoint_1.npz", path)
    whole, firsts = figures(study()), count_chunks(monkeypatch)
    np.testing.assert_allclose(figures(study(checkpoint=path)), whole, rtol=1e-10)
    assert firsts[1] == 70


def test_a_study_can_be_extended_but_not_cut_short(path):
    study(runs=70, checkpoint=path)
    np.testing.assert_allclose(figures(study(checkpoint=path)), figures(study()), rtol=1e-11)
    with pytest.raises(bucy.DataError, match="holds 150 runs"):
        study(runs=70, checkpoint=path)


@pytest.mark.parametrize(
    "change",
    [
        {"key": jax.random.key(8)},
        {"model": MODEL.with_params({"sd": 0.5 + 1e-12})},
        {"track_loss": (3, 5)},
        pytest.param(
            {"model": MODEL.replace(drift=lambda t, x, u, p: -1.01 * x)}, marks=pytest.mark.slow
        ),
    ],
)
def test_another_study_s_checkpoint_is_refused_and_kept(path, change):
    study(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(bucy.DataError, match="another study"):
        study(checkpoint=path, **change)
    assert path.read_bytes() == before
    assert study(checkpoint=path.with_name("another.npz"), **change).runs == 150
    path.unlink()
    assert study(checkpoint=path, **change).runs == 150


def test_a_damaged_or_newer_checkpoint_is_refused_and_kept(path):
    study(checkpoint=path)
    whole = path.read_bytes()
    middle = whole.index(b"tally_1.npy") + 160
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for content in (b"", b"t,y\n0,1\n", whole[:-40], flipped):
        path.write_bytes(content)
        with pytest.raises(bucy.DataError, match="damaged"):
            study(checkpoint=path)
        assert path.read_bytes() == content
    np.savez(path, format_version=2)
    with pytest.raises(bucy.DataError, match="version 2"):
        study(checkpoint=path)
    with pytest.raises(bucy.DataError, match="does not exist"):
        study(checkpoint=path.parent / "missing" / "study.npz")


def assert_same(printed):
    np.testing.assert_allclose(json.loads(printed.splitlines()[-1]), figures(study()), rtol=1e-11)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGKILL")
def test_a_killed_study_resumes(path):
    code = f"""
import os, signal, jax
jax.config.update("jax_enable_x64", True)
{SOURCE}
from bucy.studies import runner
real = runner.sum_on_devices
def dying(job, index, *rest):
    if index[0, 0, 0] == 100:
        os.kill(os.getpid(), signal.SIGKILL)
    return real(job, index, *rest)
runner.sum_on_devices = dying
study(checkpoint={str(path)!r}, chunk=50)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == -signal.SIGKILL
    with np.load(path) as stored:
        assert stored["done"] in (50, 100)
    np.testing.assert_allclose(figures(study(checkpoint=path)), figures(study()), rtol=1e-11)


@pytest.mark.slow
def test_six_virtual_devices_give_the_same_study():
    code = """
from bucy.common.sharding import spread
grid = jax.make_mesh((2, 3), ("a", "b"))
total = lambda c, rows: spread(lambda c, rows: c * rows**2, grid)(c, rows).sum()
slopes = jax.jit(jax.grad(total, (0, 1)))(2.0, jnp.arange(7.0))
np.testing.assert_allclose(np.hstack(slopes), [91, *range(0, 28, 4)], rtol=1e-12)
print(figures(study(mesh=grid, chunk=8)).tolist())
"""
    assert_same(run_on_devices(SOURCE + code, 6))


@pytest.mark.slow
def test_two_processes_give_the_same_study(path):
    code = f"""
assert jax.process_count() == mesh.size == 2
study(mesh=mesh, chunk=16, runs=40, checkpoint={str(path)!r})
print(figures(study(mesh=mesh, chunk=16, checkpoint={str(path)!r})).tolist())
"""
    for printed in run_on_processes(SOURCE + code, 2):
        assert_same(printed)
