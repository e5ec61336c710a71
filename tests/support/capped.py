"""Running code in another process, under a cap on its memory and its processor time."""

import subprocess
import sys
import time

import pytest

_PRELUDE = """
import resource
resource.setrlimit(resource.RLIMIT_CPU, ({seconds}, {seconds}))
import jax, jax.numpy as jnp, numpy as np, bucy
from bucy import limits
jax.config.update("jax_enable_x64", True)
"""


def run_capped(code, *, seconds=90, megabytes=800):
    """What the code prints. JAX reserves far more than it uses, so resident memory is watched."""
    if sys.platform != "linux":
        pytest.skip("the cap on memory reads /proc")
    command = [sys.executable, "-c", _PRELUDE.format(seconds=seconds) + code]
    deadline = time.monotonic() + 20 * seconds
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            while True:
                assert _peak_megabytes(run.pid) < megabytes, "past the cap on memory"
                assert time.monotonic() < deadline, "the process hangs"
                try:
                    output, errors = run.communicate(timeout=0.02)
                    break
                except subprocess.TimeoutExpired:
                    continue
        finally:
            run.kill()
    assert run.returncode == 0, errors or "past the cap on time"
    return output


def _peak_megabytes(pid):
    with open(f"/proc/{pid}/status") as status:
        return sum(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
