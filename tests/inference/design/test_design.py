"""Expected information, against the joint Gaussian law; and the design of inputs."""

import diffrax
import jax
import numpy as np
import pytest

import bucy
from bucy.common.progress import progress_bar
from bucy.errors import ModelError, OptionError
from bucy.inference.design.fisher import make_plan
from bucy.inference.design.inputs import _Search

T = np.array([0.2, 0.5, 1.1, 1.1, 2.0, 3.0])
KNOTS = np.array([0.0, 1.0, 2.0])
INPUTS = bucy.Inputs(KNOTS, [1.0, 0.2, 0.6])
VALUES = {"k": 0.8, "gain": 2.0, "q": 0.3, "sd": 0.2}


def drift(t, x, u, p):
    return p["gain"] * u - p["k"] * x


def diffusion(t, x, u, p):
    return p["q"]


def noise(t, x, u, p):
    return p["sd"]


def tank(**settings):
    params = {name: bucy.positive(value) for name, value in VALUES.items()} | {"gain": 2.0}
    prior = bucy.Gaussian(0.0, 0.0)
    model = bucy.Model(drift, diffusion, None, noise, prior, t0=0.0, params=params, inputs=["u"])
    return bucy.KalmanFilter(model, **settings)


def exact_information(values, levels=(1.0, 0.2, 0.6), t=T, exposure=1.0, average=None):
    """`average` is a matrix that makes the readings from the states at `t`."""
    average = np.eye(t.size) if average is None else average

    def law(k, gain, q, sd):
        rises = 1 - np.exp(-k * np.maximum(t[:, None] - KNOTS, 0))
        cov = np.exp(-k * abs(t[:, None] - t)) - np.exp(-k * (t[:, None] + t))
        scatter = np.eye(len(average)) * sd**2 / exposure
        mean = gain / k * average @ rises @ np.diff(levels, prepend=0)
        return mean, q**2 / (2 * k) * average @ cov @ average.T + scatter

    point = np.array(list(values.values()), complex)
    changes = [[part.imag / 1e-20 for part in law(*(point + 1e-20j * e))] for e in np.eye(4)]
    inverse = np.linalg.inv(law(*point.real)[1])
    entry = lambda a, b: a[0] @ inverse @ b[0] + np.trace(inverse @ a[1] @ inverse @ b[1]) / 2
    return np.array([[entry(a, b) for b in changes] for a in changes])


def assert_information(found, wanted, tolerance):
    scale = np.sqrt(np.outer(np.diag(wanted), np.diag(wanted)))
    np.testing.assert_allclose(found / scale, wanted / scale, atol=tolerance)


@pytest.mark.parametrize("backend", ["native", pytest.param("xla", marks=pytest.mark.slow)])
def test_the_information_is_that_of_the_joint_law(backend):
    found = bucy.fisher_information(tank(backend=backend), T, INPUTS, runs=2000)
    wanted = exact_information(VALUES)
    assert_information(found.matrix, wanted, 0.02)
    np.testing.assert_allclose(found.cov, np.linalg.inv(found.matrix), rtol=1e-9)
    assert found.relative_stderr["gain"] == pytest.approx(found.stderr["gain"] / 2)
    assert (found + found).stderr["k"] == pytest.approx(found.stderr["k"] / 2**0.5)


def test_with_no_state_noise_one_run_is_exact_and_gaps_count_for_nothing():
    flt, free = tank().with_params({"q": 0.0}), ["k", "gain", "sd"]
    y = np.array([0, 0, np.nan, 0, np.nan, 0])
    found = bucy.fisher_information(flt, bucy.Samples(T, y, INPUTS), free=free, runs=1)
    wanted = exact_information(VALUES | {"q": 0.0}, t=T[~np.isnan(y)])[np.ix_([0, 1, 3], [0, 1, 3])]
    assert_information(found.matrix, wanted, 1e-6)

    still = bucy.fisher_information(flt, T, bucy.Inputs(KNOTS, np.zeros(3)), free=free, runs=1)
    assert still.stderr == {"k": np.inf, "gain": np.inf, "sd": pytest.approx(0.2 / 12**0.5)}
    with pytest.raises(ModelError, match="do not determine k, gain"):
        bucy.design_inputs(flt, T, bucy.Inputs(KNOTS, np.zeros(3)), (0, 1), free=free)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"bounds": (0, 0.5)}, "row 0, column 0 is 1"),
        ({"bounds": (1, 0)}, "lo <= hi"),
        ({"bounds": (0, np.inf)}, "finite"),
        ({"bounds": (0, [1, 1, 1])}, "shape"),
        ({"bounds": 1}, "a pair"),
        ({"criterion": "E"}, '"A" or "D"'),
        ({"runs": 0}, "runs"),
        ({"inputs": None}, "start from"),
        ({"free": ["K"]}, "k, gain, q, sd"),
    ],
)
def test_bad_options_are_refused(options, complaint):
    with pytest.raises((OptionError, ModelError), match=complaint):
        bucy.design_inputs(tank(), T, **({"inputs": INPUTS, "bounds": (0, 1)} | options))


@pytest.mark.slow
def test_increments_in_float32(float32):
    t = np.array([0.0, 0.4, 1.0, 1.8, 3.0])
    found = bucy.fisher_information(tank(), bucy.Increments(t, np.zeros(4), INPUTS), runs=2000)
    fine = np.ravel(t[:-1, None] + np.diff(t)[:, None] * np.linspace(0.01, 0.99, 50))
    average = np.kron(np.eye(4), np.full(50, 1 / 50))
    wanted = exact_information(VALUES, t=fine, exposure=np.diff(t), average=average)
    assert_information(found.matrix, wanted, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["A", "D"])
def test_a_design_reaches_the_optimum_of_a_grid(criterion):
    flt, free = tank().with_params({"q": 0.0}), ["k", "gain"]

    def cost(levels):
        matrix = exact_information(VALUES | {"q": 0.0}, levels)[:2, :2]
        cov = np.linalg.inv(matrix * np.outer([0.8, 2], [0.8, 2]))
        return np.trace(cov) if criterion == "A" else np.linalg.det(cov)

    design = bucy.design_inputs(flt, T, INPUTS, (0.1, 1), criterion=criterion, free=free)
    grid = np.stack(np.meshgrid(*[np.linspace(0.1, 1, 7)] * 3), -1).reshape(-1, 3)
    assert design.converged and 0.1 <= design.inputs.u.min() and design.inputs.u.max() <= 1
    assert cost(np.asarray(design.inputs.u[:, 0])) <= 1.0001 * min(map(cost, grid))
    assert "converged" in str(design)

    plan = make_plan(tank(), T, INPUTS, free, 1, None, "")
    search = _Search(plan, criterion, np.zeros((3, 1)), np.full((3, 1), 2.0))
    shares, step = np.array([0.5, 0.2, 0.7]), 1e-4 * np.array([1, -2, 0.5])
    with progress_bar("", False, "") as search.bar:
        rise = search.evaluate(shares + step)[0] - search.evaluate(shares - step)[0]
        assert search.evaluate(shares)[1] @ step == pytest.approx(rise / 2, rel=1e-3)


@pytest.mark.slow
def test_designed_feeds_beat_100_random_schedules_and_fits_confirm_it():
    model = bucy.catalog.terpolymer()
    flt, t = bucy.PolynomialFilter(model, solver=diffrax.Heun(), dt=0.02), np.arange(500) / 50
    worst = lambda found: max(found.relative_stderr.values())
    keys = jax.random.split(jax.random.key(0), 100)
    schedules = [bucy.catalog.terpolymer_feeds(key, 10) for key in keys]
    errors = [worst(bucy.fisher_information(flt, t, feeds, runs=1)) for feeds in schedules]
    design = bucy.design_inputs(flt, t, schedules[0], (0.2, 4.0))
    assert 0.2 <= design.inputs.u.min() and design.inputs.u.max() <= 4
    print(min(errors), np.median(errors), worst(design.information), design)
    assert worst(design.information) < 0.9 * min(errors)

    def spread(feeds):
        draw = lambda key: bucy.simulate(model, t, key=key, inputs=feeds).data.y
        ys = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(1), 60)))
        fits = [bucy.fit(flt, bucy.Samples(t, y, feeds), stderr=False).params for y in ys]
        return np.sqrt(np.mean([(np.array(list(p.values())) - 1) ** 2 for p in fits], axis=0))

    designed, random = spread(design.inputs), spread(schedules[np.argmin(errors)])
    predicted = np.array(list(design.information.relative_stderr.values()))
    print(designed.max(), random.max(), designed / predicted)
    assert designed.max() < random.max()
    # The root mean square of 60 draws has a relative standard error of 9%.
    np.testing.assert_allclose(designed, predicted, rtol=0.3)
