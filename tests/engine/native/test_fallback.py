"""Where XLA serves in the kernel's place, one warning gives the reason."""

import pathlib
import sys
import warnings

import diffrax
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax.scipy.special import i0e
from numpy.testing import assert_allclose
from scipy import special, stats
from support.filters import ode
from support.kernel import loop_of

import bucy
from bucy.engine.loop.primitive import backend_of
from bucy.engine.loop.run import final_score
from bucy.engine.native import kernel
from bucy.engine.native.graph import indexing, interpreter
from bucy.engine.native.runtime import cache, ffi

HEADER = "include/xla/ffi/api/c_api.h"
ROWS = np.array([0.5, 2.0])


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(kernel, "_warned", set())
    # Not the cached functions themselves, whose answers later tests would inherit.
    monkeypatch.setattr(ffi, "api_version", ffi.api_version.__wrapped__)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        yield


def total(function, rows=ROWS, backend="auto"):
    return final_score(loop_of(function), jnp.zeros(()), jnp.int32(0), rows, backend=backend)[0]


def test_a_filter_warns_once_and_names_the_line():
    model = ode(lambda t, x, u, p: -i0e(p["k"]) * x, 1.0, params={"k": 2.0})
    flt = bucy.ExtendedFilter(model, solver=diffrax.Euler(), dt=1.0)
    data = bucy.Samples([1.0], [3.0])
    assert flt.backend_for(data) == "xla"
    with pytest.warns(RuntimeWarning, match=r"bessel_i0e, at .*test_fallback.py:\d+") as caught:
        values = [flt(data).log_likelihood, flt.log_likelihood(data)]
    assert len(caught) == 1
    assert_allclose(values, stats.norm.logpdf(3, 1 - special.i0e(2)))


def test_choosing_xla_is_silent():
    assert_allclose(total(i0e, backend="xla"), special.i0e(ROWS).sum())


@jax.custom_jvp
def bessel_slope(x):
    return x


bessel_slope.defjvp(lambda x, dx: (x[0], i0e(x[0]) * dx[0]))


def test_a_gradient_that_falls_alone():
    value = lambda rows: total(bessel_slope, rows)
    assert value(ROWS) == 2.5
    assert backend_of(jax.make_jaxpr(value)(ROWS).jaxpr) == "native"
    assert backend_of(jax.make_jaxpr(jax.jit(jax.grad(value)))(ROWS).jaxpr) == "xla"
    with pytest.warns(RuntimeWarning, match="custom rule. XLA computes the gradient"):
        assert_allclose(jax.grad(value)(ROWS), special.i0e(ROWS))


def test_a_step_that_is_too_large(monkeypatch):
    monkeypatch.setattr(kernel, "_WORTH_COMPILING", 20)
    with pytest.warns(RuntimeWarning, match="too large"):
        assert_allclose(total(lambda x: jnp.polyval(np.ones(30), x)), 2 + 2**30 - 1)


@pytest.mark.slow
def test_a_failed_self_test(monkeypatch):
    monkeypatch.setattr(kernel, "_self_test", lambda: "a wrong sum")
    with pytest.warns(RuntimeWarning, match=r"self-test \(a wrong sum\)"):
        assert total(jnp.square) == 4.25


def test_a_jax_without_eval_context(monkeypatch):
    monkeypatch.delattr(jax.core, "eval_context")
    model = bucy.Model(lambda t, x, u, p: -(x**3), 0.0, None, 1.0, bucy.Gaussian(1.0, 0.1), t0=0.0)
    flt = bucy.PolynomialFilter(model, solver=diffrax.Euler(), dt=0.1)
    with pytest.warns(RuntimeWarning, match="eval_context"):
        found = flt.log_likelihood(bucy.Samples([0.1], [1.0]))
    assert_allclose(found, stats.norm.logpdf(1, 1 - 0.13, np.sqrt(1.1 - 0.066)))


def test_a_jax_that_has_renamed_a_parameter(monkeypatch):
    renamed = lambda graph, equation, nodes: indexing.RULES["rev"](graph, equation, nodes)
    monkeypatch.setitem(interpreter._RULES, "square", renamed)
    with pytest.warns(RuntimeWarning, match="cannot read a program of JAX.*dimensions"):
        assert total(jnp.square) == 4.25


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("XLA_FFI_API_MAJOR 0", "XLA_FFI_API_MAJOR 1"),
        ("  XLA_FFI_Args args;", "  int64_t device;\n  XLA_FFI_Args args;"),
        ("  XLA_FFI_ArgType* types;", "  XLA_FFI_ArgType* types;\n  void** shapes;"),
        ("_XLA_FFI_API_STRUCT_FIELD(XLA_FFI_Stream_Get);", ""),
        ("  XLA_FFI_DataType dtype;\n  void* data;", "  XLA_FFI_Unheard dtype;\n  void* data;"),
    ],
)
def test_another_layout_of_the_foreign_function_interface(monkeypatch, tmp_path, old, new):
    text = (pathlib.Path(jaxlib.__file__).parent / HEADER).read_text()
    assert old in text
    (tmp_path / HEADER).parent.mkdir(parents=True)
    (tmp_path / HEADER).write_text(text.replace(old, new))
    monkeypatch.setattr(jaxlib, "__file__", str(tmp_path / "__init__.py"))
    monkeypatch.setattr(kernel, "_self_test", kernel._self_test.__wrapped__)
    with pytest.warns(RuntimeWarning, match="foreign function interface"):
        assert total(jnp.square) == 4.25


@pytest.mark.parametrize(("platform", "is_kept"), [("win32", True), ("linux", False)])
def test_the_cache_trusts_a_folder_s_mode_except_on_windows(
    monkeypatch, tmp_path, platform, is_kept
):
    (tmp_path / "bucy").mkdir()
    (tmp_path / "bucy").chmod(0o777)
    monkeypatch.delenv("BUCY_CACHE_DIR", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("LOCALAPPDATA" if is_kept else "XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "_folder", None)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(sys, "platform", platform)
    cache.enable()
    cache.write("key", b"code")
    assert (cache.read("key") == b"code") == (tmp_path / "bucy/kernels/key").exists() == is_kept
