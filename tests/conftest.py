import os
import signal

os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["native", "xla"])
def backend(request):
    return request.param


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def ctrl_c():
    # A process that a shell starts in the background ignores the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    # Each compiled program holds memory maps, and a process may only have so many.
    yield
    jax.clear_caches()
