import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.paths import SCALAR, keys, many

import bucy
from bucy import limits

KEY = jax.random.key(0)
NOISY = SCALAR.with_params({"c1": -1.0, "b0": 0.5, "b1": 0.2, "sd": 0.1, "spread": 1.0})
T = [0.0, 1.0, 2.0]
TANK = bucy.Model(lambda t, x, u, p: u - x, prior=bucy.Gaussian(0.0, 0.0), inputs="u", t0=0.0)


def test_an_input_between_samples_and_increments_across_it():
    pulse = bucy.Inputs([0.0, 0.5, 0.6], [0.0, 1.0, 0.0])
    run = bucy.simulate(TANK, [0.55, 1.0], key=KEY, inputs=pulse, kind="increments")
    assert run.x[1, 0] == pytest.approx(0.063789, abs=5e-7)
    # The integral of x is that of u, less the change in x.
    assert run.data.dy[0, 0] == pytest.approx(0.05 - float(run.x[1, 0] - run.x[0, 0]), rel=1e-8)
    np.testing.assert_array_equal(run.data.inputs.u, pulse.u)


def test_a_disturbance_gives_the_ordinary_differential_equation():
    model = bucy.Model(
        lambda t, x, u, p: -(x**3), 2.0, lambda t, x, u, p: x**2, 3.0, bucy.Gaussian(5.0, 1.0)
    )
    t = np.array([0.0, 3.0, 10.0])
    run = bucy.simulate(model, t, kind="increments", x0=1.0, disturbance=(jnp.sin, jnp.cos))
    field = lambda t, z: [2 * np.sin(t) - z[0] ** 3, z[0] ** 2 + 3 * np.cos(t)]
    x, y = solve_ivp(field, (0, 10), [1.0, 0.0], t_eval=t, rtol=1e-12, atol=1e-12).y
    np.testing.assert_allclose(run.x[:, 0], x, rtol=1e-7)
    np.testing.assert_allclose(run.data.dy[:, 0], np.diff(y), rtol=1e-7)


def test_a_key_decides_the_run():
    run = bucy.simulate(NOISY, T, key=KEY)
    np.testing.assert_array_equal(
        run.data.y, bucy.simulate(NOISY, T, key=jax.random.PRNGKey(0)).data.y
    )
    assert (run.x != bucy.simulate(NOISY, T, key=jax.random.key(1)).x).all()
    table = run.to_pandas()
    assert list(table) == ["t", "x", "x_measured"]
    np.testing.assert_array_equal(table["x_measured"], run.data.y[:, 0])


def test_a_seeded_run_keeps_the_numbers_of_version_0_1_0():
    run = bucy.simulate(NOISY, T, key=KEY)
    released = [0.2765884050822677, -0.535305040193848, -0.5358109197550213]
    np.testing.assert_allclose(run.data.y[:, 0], released, rtol=1e-10)


def test_a_healthy_run_passes_the_check_for_nans():
    model = TANK.replace(diffusion=0.1)
    with jax.debug_nans(True):
        run = bucy.simulate(model, T, key=KEY, inputs=bucy.Inputs([0.0], [1.0]))
        assert np.isnan(run.failed_between).all()
    assert np.isfinite(run.x).all()


def test_max_dt_finds_a_brief_pulse():
    pulse = lambda t, x, u, p: jnp.exp(-(((t - 4.4) / 0.01) ** 2)) + 0 * x
    model = bucy.Model(pulse, prior=bucy.Gaussian(1.0, 0.0))
    run = bucy.simulate(model, [0.0, 10.0], key=KEY, max_dt=0.02)
    assert run.x[1, 0] == pytest.approx(1 + 0.01 * np.sqrt(np.pi), rel=1e-7)


@pytest.mark.parametrize("size, speed", [(1e-9, 1.0), (1e7, 1.0), (1.0, 1e-6), (1.0, 1e5)])
def test_the_path_does_not_depend_on_units(size, speed):
    scaled = {"c1": -speed, "b0": 0.5 * size * speed**0.5, "b1": 0.2 * speed**0.5, "spread": size}
    run = bucy.simulate(NOISY.with_params(scaled), np.array(T) / speed, key=KEY)
    np.testing.assert_allclose(run.x / size, bucy.simulate(NOISY, T, key=KEY).x, rtol=1e-7)


def test_a_blow_up_names_its_interval():
    model = SCALAR.with_params({"c2": 1.0, "start": 1.0})
    with pytest.raises(bucy.FilterError, match="between t = 0.5 and t = 2.*blow"):
        bucy.simulate(model, [0.0, 0.5, 2.0], key=KEY)
    run = bucy.simulate(model, [0.0, 0.5, 2.0], key=KEY, throw=False)
    assert run.status == bucy.Status.STEP_TOO_SMALL
    np.testing.assert_allclose(run.x[:, 0], [1, 2, np.nan], rtol=1e-7)
    assert np.isnan(run.data.y[2]).all()


def test_a_failure_leaves_the_rest_of_a_batch_whole():
    model = SCALAR.with_params({"c2": 1.0, "spread": 1.0})
    run = many(model, [0.0, 1.0], throw=False)
    start, end = np.asarray(run.x[..., 0]).T
    clear = np.abs(start - 1) > 1e-3
    np.testing.assert_array_equal((run.status != 0)[clear], (start > 1)[clear])
    fine = start < 0.99
    np.testing.assert_allclose(end[fine], (start / (1 - start))[fine], rtol=1e-5)


def test_a_schedule_forces_the_modes():
    model = bucy.catalog.telegraph(rho=0.0, prior=bucy.Gaussian(0.0, 0.0))
    # The last switch is a rounding error later than the time on which it is meant to fall.
    schedule = bucy.Schedule([0.0, 0.05, 0.1 + 0.2], ["up", "down", "up"])
    run = bucy.simulate(
        model, [0.0, 0.3, 1.0], key=KEY, schedule=schedule, solver=diffrax.Euler(), dt=1
    )
    np.testing.assert_allclose(run.x[:, 0], [0, -0.2, 0.5], atol=1e-12)
    assert list(run.to_pandas()["mode"]) == ["up", "up", "up"]


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"key": None}, bucy.OptionError, "needs a key"),
        ({"key": 0}, bucy.OptionError, "jax.random.key"),
        ({"key": keys(3)}, bucy.OptionError, "vmap"),
        ({"kind": "sample"}, bucy.OptionError, "increments"),
        ({"t": [0, 2, 1]}, bucy.DataError, "row 2"),
        ({"t": [0, 0], "kind": "increments"}, bucy.DataError, "strictly"),
        ({"t": [0], "kind": "increments"}, bucy.OptionError, "two times"),
        ({"t": range(limits.MAX_TIMES + 1)}, bucy.LimitError, "at most"),
        ({"x0": [1, 2]}, bucy.OptionError, r"\(2,\).*\(1,\)"),
        ({"x0": np.nan}, bucy.OptionError, "finite"),
        ({"dt": 0}, bucy.OptionError, "dt"),
        ({"max_dt": -1}, bucy.OptionError, "max_dt"),
        ({"dt": 0.1, "max_dt": 0.1}, bucy.OptionError, "only one"),
        ({"solver": diffrax.Euler()}, bucy.OptionError, "pass dt"),
        ({"max_steps": 0}, bucy.OptionError, "max_steps"),
        ({"backend": "gpu"}, bucy.OptionError, "backend"),
        ({"disturbance": 1.0}, bucy.OptionError, "function of t"),
        ({"disturbance": np.sin}, bucy.OptionError, "jax.numpy"),
        ({"disturbance": lambda t: jnp.ones(2)}, bucy.OptionError, r"\(2,\).*\(1,\)"),
        ({"schedule": bucy.Schedule([0], [0])}, bucy.OptionError, "has none"),
        ({"model": TANK}, bucy.DataError, "inputs: u"),
        ({"model": TANK, "t": [-1], "inputs": bucy.Inputs([-1], [0])}, bucy.DataError, "t0"),
        ({"model": "reactor"}, bucy.ModelError, "bucy.Model"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        bucy.simulate(**({"model": NOISY, "t": T, "key": KEY} | options))


@pytest.mark.slow
def test_the_kernel_and_xla_draw_the_same_run():
    model = bucy.catalog.telegraph()
    native, xla = (
        many(model, [0.0, 0.1, 0.5], 11, kind="increments", backend=backend)
        for backend in ("native", "xla")
    )
    assert (native.backend, xla.backend) == ("native", "xla")
    np.testing.assert_array_equal(native.mode, xla.mode)
    np.testing.assert_allclose(native.x, xla.x, rtol=1e-9)
    np.testing.assert_allclose(native.data.dy, xla.data.dy, rtol=1e-9)


@pytest.mark.slow
def test_stiff_kinetics_from_empty_intermediates():
    def robertson(t, x, u=None, p=None):
        slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [back - slow, slow - back - fast, fast]

    model = bucy.Model(robertson, prior=bucy.Gaussian([1.0, 0, 0], 0.0))
    run = bucy.simulate(model, [0, 40.0, 1e4], key=KEY, solver=diffrax.Kvaerno5())
    exact = solve_ivp(
        robertson, (0, 1e4), [1.0, 0, 0], "Radau", [0, 40, 1e4], rtol=1e-10, atol=1e-16
    )
    np.testing.assert_allclose(run.x, exact.y.T, rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_of_a_path():
    # The roots in the shared model have no derivative at zero.
    model = NOISY.replace(diffusion=lambda t, x, u, p: p["b0"] + p["b1"] * x)
    end = lambda rate: bucy.simulate(model.with_params({"c1": rate}), T, key=KEY, dt=0.1).x[2, 0]
    difference = (end(-1 + 1e-6) - end(-1 - 1e-6)) / 2e-6
    assert jax.grad(end)(-1.0) == pytest.approx(float(difference), rel=1e-6)


@pytest.mark.slow
def test_times_out_of_order_under_jit_are_a_failure():
    status = jax.jit(lambda t: bucy.simulate(NOISY, t, key=KEY, throw=False).status)
    assert status(jnp.array([0.0, 2.0, 1.0])) == bucy.Status.BAD_RECORD
