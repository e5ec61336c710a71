"""The loop as XLA gets it: what a GPU is given, run here on the CPU against the kernel."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.filters import slow
from support.random_models import assert_same

import bucy
from bucy.engine.loop import operations, xla_forward, xla_reverse
from bucy.engine.loop.run import final_score, traverse
from bucy.engine.loop.trace import Loop
from bucy.engine.loop.xla_folding import gathered_from
from bucy.engine.loop.xla_gather import gather

RNG = np.random.default_rng(0)
HEUN = {"solver": diffrax.Heun(), "dt": 0.1}


@pytest.fixture(params=["cpu", "gpu"])
def style(request, monkeypatch):
    if request.param == "gpu":
        masked = lambda program, parts, _: xla_forward.Walk(program, parts, on_cpu=False)
        monkeypatch.setattr(operations, "Walk", masked)
    yield
    jax.clear_caches()


def powers(rate, counts, reports=False):
    """x is multiplied by the rate `counts[k]` times in event k, and then added to the score.

    Each step is first tried with a NaN, and rejected.
    """

    def advance(state, control, count):
        accept = control[1] % 2 == 1
        factor = jnp.sqrt(jnp.where(accept, 1, -1) * rate**2)
        return (state[0], state[1] * factor), (control[0], control[1] + 1), accept

    loop = Loop(
        pending=lambda control, count: control[1] < 2 * count,
        advance=advance,
        due=lambda control, count: count != 2,
        update=lambda state, control, _: ((state[0] + state[1], state[1]), control, True),
        finish=lambda control, _: (control[0], jnp.int32(0)),
        report=lambda state, *_: state[1],
    )
    start = (jnp.zeros(()), jnp.ones(())), (jnp.int32(0), jnp.int32(0))
    if reports:
        return traverse(loop, *start, counts, keep=jnp.array([0, 2, 3]), backend="xla").reports
    return final_score(loop, *start, counts, backend="xla")[0]


def test_runs_that_take_different_steps_against_a_closed_form(style, monkeypatch):
    # The longer run takes hundreds of stretches of the tape.
    monkeypatch.setattr(xla_reverse, "_TAPE_BYTES", 1)
    counts = np.array([[0, 1, 2, 3000, 0], [1000, 0, 1, 2, 3], [0, 0, 0, 0, 0]], np.int32)
    rate, totals = 1.0003, counts.cumsum(axis=1)

    def both(rate, counts):
        kept = lambda rate: powers(rate, counts, reports=True) @ jnp.array([1.0, 2.0, 3.0])
        return [jax.value_and_grad(f)(rate) for f in (lambda rate: powers(rate, counts), kept)]

    found = jax.jit(jax.vmap(both, (None, 0)))(rate, counts)
    for (value, slope), weights in zip(found, (counts != 2, [1, 0, 2, 3, 0]), strict=True):
        np.testing.assert_allclose(value, (weights * rate**totals).sum(1), 1e-11)
        np.testing.assert_allclose(slope, (weights * totals * rate ** (totals - 1)).sum(1), 1e-11)


def test_no_run_of_a_batch_waits_for_another():
    moves = []

    def advance(state, control, _):
        jax.debug.callback(lambda: moves.append(1))
        return state, (control[0], control[1] + 1), True

    never, finish = lambda *_: False, lambda control, _: (control[0], jnp.int32(0))
    loop = Loop(lambda control, count: control[1] < count, advance, never, advance, finish, never)
    start = (jnp.zeros(()),), (jnp.int32(0), jnp.int32(0))
    run = lambda counts: final_score(loop, *start, counts, backend="xla")
    jax.block_until_ready(jax.vmap(run)(1 + 9 * np.eye(4, dtype=np.int32)))
    jax.effects_barrier()
    assert len(moves) == 13


def pendulum(sensor=None, variance=0.2, noise=0.3):
    drift = lambda t, x, u, p: jnp.stack([x[1], -p["k"] * jnp.sin(x[0]), x[0] - x[2]])
    prior = bucy.Gaussian([0.5, 0.0, 0.1], variance)
    return bucy.Model(drift, 0.4, sensor=sensor, noise=noise, prior=prior, params={"k": 1.3})


def record(channels=3, **more):
    y = RNG.normal(size=(9, channels))
    y[2], y[4, 0] = np.nan, np.nan
    return bucy.Samples(np.cumsum(RNG.uniform(0.05, 0.3, 9)), y, **more)


DOSES = bucy.Doses([0.5], [[1.0, 0.0, 2.0]])
REPEATS = lambda t, x, u, p: jnp.stack([2 * x[2], x[0], -x[2], 0.0])
CASES = {
    "doses": (pendulum(), record(doses=DOSES), HEUN),
    "error control": (pendulum(lambda t, x, u, p: x[:2] * x[2]), record(2), {}),
    "a vague state read twice": (pendulum(REPEATS, np.array([1, 1, 1e20])), record(4), HEUN),
    "an exact channel": (pendulum(noise=np.array([0.3, 0.0, 0.1])), record(), HEUN),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("style", "case"),
    list(zip(["gpu", "gpu", "cpu", "gpu"], CASES, strict=True)),
    indirect=["style"],
)
def test_both_back_ends_agree(style, case):
    model, data, settings = CASES[case]

    def results(backend):
        flt = bucy.ExtendedFilter(model, backend=backend, **settings)
        return jax.value_and_grad(lambda k: flt.with_params({"k": k}).log_likelihood(data))(1.1)

    assert_same(np.array(results("xla")), np.array(results("native")), rtol=1e-9)


def lowered_for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("settings", "transform", "tested"),
    [(HEUN, lambda f: f, 1), (HEUN, jax.grad, 3), ({}, lambda f: f, 1), slow({}, jax.grad, 3)],
)
def test_a_gpu_is_given_no_conditional_and_few_tests(settings, transform, tested):
    flt = bucy.ExtendedFilter(pendulum(), throw=False, **settings)
    t, doses = np.arange(640) / 10, DOSES if settings else None
    score = lambda k, y: flt.with_params({"k": k}).log_likelihood(bucy.Samples(t, y, doses=doses))
    batch = transform(lambda k, ys: jax.vmap(score, (None, 0))(k, ys).sum())
    text = lowered_for_cuda(batch, 1.0, np.ones((2, 640, 3)))
    # jnp.diagonal chooses by platform, which is settled before anything runs.
    functions = [part for part in text.split("func.func") if "diagonal" not in part.split("(")[0]]
    assert not re.findall(r"stablehlo\.(?:case|if)\b", "".join(functions))
    # A loop that compares its counter with a constant has a known length, and needs no wait.
    tests = re.findall(r"\bcond \{(.*?)\} do \{", text, re.DOTALL)
    counted = (
        r"\s*\S+ = stablehlo.constant .*\s*\S+ = stablehlo.compare +LT.*\s*stablehlo.return.*\s*"
    )
    assert sum(not re.fullmatch(counted, test) for test in tests) == tested
    assert any(re.search(r"dense<5\d>|dense<6\d>", test) for test in tests)


def test_a_gpu_multiplies_float32_in_full(float32):
    flt = bucy.ExtendedFilter(pendulum(), throw=False, **HEUN)
    score = lambda k: flt.with_params({"k": k}).log_likelihood(record())
    products = re.findall(r"stablehlo.dot_general.*", lowered_for_cuda(jax.grad(score), 1.0))
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.parametrize(
    "index",
    [np.array([2, 0, 2]), np.s_[:, [1, 3]], np.s_[[0, 1], :, [4, 2]], np.s_[..., [[0, 1], [1, 2]]]],
)
def test_a_constant_gather_and_its_transpose(index):
    array = RNG.normal(size=(3, 4, 5))
    closed = jax.make_jaxpr(lambda x: x[index])(array)
    (k, equation), *_ = (e for e in enumerate(closed.eqns) if e[1].primitive.name == "gather")
    head = closed.jaxpr.replace(eqns=closed.eqns[:k], outvars=equation.invars[1:])
    starts = np.asarray(jax.core.eval_jaxpr(head, closed.consts, array)[0])
    sources = gathered_from(equation.params, array.shape, starts)
    value, pull = jax.vjp(lambda x: gather(x, sources), array)
    expected, seed = np.zeros_like(array), RNG.normal(size=value.shape)
    np.add.at(expected, index, seed)
    np.testing.assert_array_equal(value, array[index])
    np.testing.assert_allclose(pull(seed)[0], expected, 1e-14)


@pytest.mark.slow
def test_both_back_ends_find_the_same_loss_of_digits(float32):
    # The two states start as one, so a reading of the first cancels the other's variance.
    prior = lambda p: bucy.Gaussian([0.0, 0.0], p["vague"] * jnp.ones((2, 2)))
    first, still = (lambda t, x, u, p: x[0]), (lambda t, x, u, p: 0 * x)
    model = bucy.Model(still, 0.1, sensor=first, noise=0.1, prior=prior, params={"vague": 1.0})
    data = bucy.Samples([0.0, 1.0], [0.3, 0.4])

    def run(backend):
        flt = bucy.ExtendedFilter(model, backend=backend, throw=False, **HEUN)
        found = jax.vmap(lambda v: flt.with_params({"vague": v})(data))(jnp.array([1.0, 1e8]))
        return found.status, found.mean, found.cov

    assert run("xla")[0].tolist() == [bucy.Status.OK, bucy.Status.IMPRECISE]
    assert_same(run("xla"), run("native"), rtol=1e-4)
