"""Running code on virtual devices, or in several processes that talk over loopback."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile

_PRELUDE = """
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", {devices})
{start}
import jax.numpy as jnp, numpy as np, bucy
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("runs",))
"""

_JOIN = """
jax.distributed.initialize(
    "127.0.0.1:{port}", {count}, {rank}, coordinator_bind_address="127.0.0.1:{port}",
    cluster_detection_method="deactivate", initialization_timeout=600,
    heartbeat_timeout_seconds=600, shutdown_timeout_seconds=600,
)
"""


def run_on_devices(code, devices):
    """What the code prints, where `mesh` holds that many virtual devices."""
    return _outputs([_PRELUDE.format(devices=devices, start="") + code])[0]


def run_on_processes(code, count):
    """What each process prints, where `mesh` holds one device of each."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    starts = (_JOIN.format(port=port, count=count, rank=rank) for rank in range(count))
    return _outputs([_PRELUDE.format(devices=1, start=start) + code for start in starts])


def _outputs(programs):
    # The processes talk only to each other, so a proxy has no part in it.
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    env["JAX_PLATFORMS"] = "cpu"
    with contextlib.ExitStack() as stack:
        started = []
        for program in programs:
            out, errors = (stack.enter_context(tempfile.TemporaryFile("w+")) for _ in range(2))
            run = subprocess.Popen(
                [sys.executable, "-c", program], stdout=out, stderr=errors, env=env
            )
            stack.enter_context(run)
            stack.callback(run.kill)
            started.append((run, out, errors))
        texts = []
        for run, out, errors in started:
            run.wait(timeout=1200)
            out.seek(0), errors.seek(0)
            assert run.returncode == 0, errors.read()
            texts.append(out.read())
        return texts
