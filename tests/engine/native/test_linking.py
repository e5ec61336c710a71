"""A long-lived process has a fragmented address space, in which a kernel must still link."""

import subprocess
import sys

import pytest

_PROGRAM = """
import mmap
import bucy
from bucy.engine.native.runtime import linker

held, compile_object = [], linker._compile
reserve = lambda size, count: [mmap.mmap(-1, size, mmap.MAP_PRIVATE, 0) for _ in range(count)]

def compile_then_fragment(*modules):
    # Constants fit the gaps of one page, and the code only beyond a stretch of 4 GB.
    code = compile_object(*modules)
    linker._linker()
    held.extend([reserve(2**24, 100), reserve(2**20, 300), reserve(2**16, 500)])
    pages = reserve(mmap.PAGESIZE, 3000)
    held.extend([pages, reserve(2**32, 1), reserve(mmap.PAGESIZE, 1500)])
    for page in pages[2900:2990:2]:
        page.close()
    return code

linker._compile = compile_then_fragment
model = bucy.Model(lambda t, x, u, p: -x**2, 1.0, noise=1.0, prior=bucy.Gaussian([1.0] * 3, 1.0))
data = bucy.Samples([0, 1], [[1, 1, 1]] * 2)
print(bucy.ExtendedFilter(model, backend="native").log_likelihood(data))
assert held
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It relies on how Linux places mappings.")
def test_a_kernel_links_in_a_fragmented_address_space():
    run = subprocess.run([sys.executable, "-c", _PROGRAM], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) == pytest.approx(-7.342344, abs=1e-4)
