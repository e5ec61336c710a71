"""Each request past a limit is refused, in a process with a cap on memory and time."""

import importlib
import json
import re

import pytest
from support.capped import run_capped
from support.files import ROOT

import bucy
from bucy import limits

SETTING = """
import json
import diffrax
import bucy
from bucy import Gaussian, Model, Samples
key, t = jax.random.key(0), np.arange(3.0)
def model(drift=lambda x: -x, n=1, **more):
    field = lambda t, x, u, p: drift(x) * jnp.sum(p["k"])
    return Model(field, 1.0, noise=1.0, prior=Gaussian(np.ones(n), 0.1), params={"k": 1.0} | more)
def squared(x, times):
    return jax.lax.fori_loop(0, times, lambda _, x: x * x, x)
decay, data = model(), Samples(t, t)
kalman = bucy.KalmanFilter(decay)
def slope(flt):
    return jax.grad(lambda k: flt.with_params({"k": k}).log_likelihood(data))(1.0)
def attempt(code):
    try:
        outcome = f"served: {eval(code)}"
    except bucy.BucyError as error:
        outcome = f"{type(error).__name__}: {error}"
    print(json.dumps([code, outcome]))
"""
PAST = {
    "MAX_DEGREE": [
        "bucy.PolynomialFilter(model(lambda x: x ** (limits.MAX_DEGREE + 1)))(data)",
        "bucy.PolynomialFilter(model(lambda x: x ** 10**9))(data)",
        "bucy.PolynomialFilter(model(lambda x: squared(x, 200)))(data)",
    ],
    "MAX_MONOMIALS": [
        "bucy.PolynomialFilter(model(lambda x: x * jnp.sum(x * x) ** 11, 40))"
        "(Samples(t, np.ones((3, 40))))",
    ],
    "MAX_GRID_POINTS": [
        "bucy.GridFilter(decay, points=limits.MAX_GRID_POINTS + 1)",
        "bucy.GridFilter(decay, points=10**12)",
        "bucy.GridFilter(model(n=2), points=10**6)",
    ],
    "MAX_PARTICLES": ["bucy.ParticleFilter(decay, key=key, particles=10**12)"],
    "MAX_STEPS": [
        "kalman.replace(max_steps=limits.MAX_STEPS + 1)",
        "bucy.simulate(decay, t, key=key, max_steps=10**12)",
    ],
    "MAX_TIMES": [
        "bucy.simulate(decay, range(10**12), key=key)",
        "bucy.cramer_rao_bound(decay, t, key=key, runs=10**9)",
    ],
    "MAX_RUNS": ["bucy.monte_carlo({'a': kalman}, decay, t, runs=10**12, key=key)"],
    "MAX_CHUNK_BYTES": [
        "bucy.monte_carlo({'a': kalman}, decay, t, runs=10**9, chunk=10**9, key=key)"
    ],
    "MAX_STARTS": ["bucy.fit(kalman, data, starts=10**12)"],
    "MAX_HESSIAN": ["bucy.fit(bucy.KalmanFilter(model(k=np.ones(10**5))), data, stderr=True)"],
    "MAX_SENSITIVITIES": ["bucy.fisher_information(kalman, t, runs=10**12)"],
    "MAX_PANELS": [
        "bucy.plot_estimate(bucy.Estimate(t, np.ones((3, 500)), np.ones((3, 500, 500)),"
        " 0, 0, t[:2], 'xla'))"
    ],
}


def outcomes(cases):
    output = run_capped(SETTING + "".join(f"attempt({code!r})\n" for code in cases))
    return dict(map(json.loads, output.splitlines()))


@pytest.fixture(scope="module")
def refusals():
    return outcomes([code for cases in PAST.values() for code in cases])


@pytest.mark.slow
@pytest.mark.parametrize("limit", PAST)
def test_past_a_limit(refusals, limit):
    value = getattr(limits, limit)
    shown = f"{value // 2**30}" if limit.endswith("BYTES") else f"{value:,}"
    for code in PAST[limit]:
        assert re.match(rf"LimitError: .*\b{shown}\b", refusals[code]), code


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_the_count_of_steps(backend):
    flt = f"kalman.replace(backend={backend!r}, {{}})".format
    *endless, roomy = outcomes(
        [
            flt("dt=1e-15") + "(data)",
            f"slope({flt('dt=1e-15')})",
            flt("max_steps=1000, solver=diffrax.Tsit5()") + ".with_params({'k': 1e12})(data)",
            f"bucy.simulate(decay, t, key=key, dt=1e-15, backend={backend!r})",
            # Memory follows the steps that are taken, and not those that are allowed.
            f"slope({flt('max_steps=limits.MAX_STEPS')})",
        ]
    ).values()
    for outcome in endless:
        assert re.match("FilterError: .*max_steps", outcome), outcome
    assert re.fullmatch(r"served: -?\d\.\d+", roomy)


IMPORTED = {
    "MAX_SBML_BYTES": "sbml.document",
    "MAX_SBML_ELEMENTS": "sbml.document",
    "MAX_SBML_DEPTH": "sbml.document",
    "MAX_SBML_STATES": "sbml.equations",
    "MAX_FORMULA_OPERATIONS": "expressions",
    "MAX_PETAB_BYTES": "petab.tables",
    "MAX_PETAB_VALUES": "petab.observations",
}


@pytest.mark.parametrize("name", IMPORTED)
def test_a_problem_past_a_limit_is_refused(name, monkeypatch):
    monkeypatch.setattr(importlib.import_module(f"bucy.importers.{IMPORTED[name]}"), name, 1)
    with pytest.raises(bucy.LimitError, match="limit"):
        bucy.read_petab(ROOT / "examples" / "enzyme" / "problem.yaml")


def test_every_limit_is_tried_and_stated():
    page = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    stated = {name: value for name, value in vars(limits).items() if name.startswith("MAX_")}
    assert stated.pop("MAX_REHEARSED") == limits.MAX_SENSITIVITIES
    assert set(stated) == {*PAST, "MAX_FILE_BYTES", *IMPORTED}
    for name, value in stated.items():
        size = f"{value // 2**30} GiB" if value >= 2**30 else f"{value // 2**20} MiB"
        shown = size if name.endswith("BYTES") else f"{value:,}"
        assert f"| {shown} | `{name}` |" in page
