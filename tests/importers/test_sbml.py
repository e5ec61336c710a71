"""SBML models, against closed forms and formulas written by hand."""

import math
import pickle
import sys

import jax
import jax.numpy as jnp
import libsbml
import numpy as np
import pytest
from support.exchange import formula, write_sbml

import bucy
from bucy import limits

DECAY = {"species": {"A": 2.0}, "parameters": {"k": 0.5}, "reactions": {"r": ("A ->", "k*A")}}
NO_INPUT = np.zeros(0)


@pytest.fixture
def read(tmp_path):
    def read(*, options=(), **parts):
        return bucy.read_sbml(write_sbml(tmp_path / "m.xml", **parts), **dict(options))

    return read


def outputs(model, t):
    t, model = jnp.asarray(t, float), model.replace(noise=1.0)
    run = bucy.ExtendedFilter(model)(bucy.Samples(t, np.full((t.size, len(model.outputs)), np.nan)))
    return np.asarray(jax.vmap(lambda t, x: model.sensor_at(t, x, NO_INPUT))(t, run.mean))


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
def test_amounts_compartments_and_local_parameters(read, level):
    model = read(
        compartments={"cell": 2.0, "nucleus": 0.25},
        species={
            "A": {"InitialAmount": 6.0},
            "B": {"InitialConcentration": 4.0, "Compartment": "nucleus"},
            "C": {"InitialConcentration": 5.0, "HasOnlySubstanceUnits": True},
            "X": {"InitialConcentration": 7.0, "BoundaryCondition": True},
        },
        parameters={"k": 0.3, "twice": None, "total": None},
        functions={"hill": "lambda(k, A, k^2 / (A^2 + k^2))"},
        initial={"twice": "2 * A * k"},
        rules={"total": "A + B"},
        reactions={
            "uptake": ("2 A + X -> B", "k * hill(A, twice) * X", {"k": 11.0}),
            "make": ("B -> B + 3 C", "k * total"),
        },
        level=level,
    )
    assert model.states == model.outputs == ("A", "B", "C")
    assert {n for n, p in model.parameters.items() if not p.is_fixed} == {"k", "uptake.k"}
    np.testing.assert_allclose(model.initial_law().mean, [3, 4, 10])
    uptake, make = 11 * 1.5**2 / (1.5**2 + (2 * 3 * 0.4) ** 2) * 7, 0.4 * 2
    drift = model.with_params({"k": 0.4}).drift_at(0.0, jnp.array([1.5, 0.5, 9]), NO_INPUT)
    np.testing.assert_allclose(drift, [-2 * uptake / 2, uptake / 0.25, 3 * make])


FUNCTIONS = {
    "root(3, -x) + sqrt(x) + log10(x) + log(2, x)": lambda x: (
        -np.cbrt(x) + x**0.5 + np.log10(x) + np.log2(x)
    ),
    "sec(x) + coth(x) + arccot(x) + arcsech(x / 9) + ln(x)": lambda x: (
        1 / np.cos(x) + 1 / np.tanh(x) + np.arctan(1 / x) + np.arccosh(9 / x) + np.log(x)
    ),
    "rem(-5 * x, 3) + quotient(-5 * x, 3) + ceil(x) + factorial(4)": lambda x: (
        math.fmod(-5 * x, 3) + math.trunc(-5 * x / 3) + math.ceil(x) + 24
    ),
    "max(x, 1, 2) - min(x, 5) + pi * exponentiale + 3e-2": lambda x: 2 - x + np.pi * np.e + 0.03,
    "piecewise(1, 0 < x < 1, 2, xor(x > 1, x > 5), 3) + (x > 1) + rateOf(x)": lambda x: 3 - 7 * x,
}


def test_the_functions_of_mathml(read):
    rules = {f"y{index}": text for index, text in enumerate(FUNCTIONS)}
    parameters = {"x": 1.7} | dict.fromkeys(rules)
    options = {"measured": list(rules)}
    model = read(parameters=parameters, rules=rules, rates={"x": "-7 * x"}, options=options)
    wanted = [function(1.7) for function in FUNCTIONS.values()]
    np.testing.assert_allclose(model.sensor_at(0.0, jnp.array([1.7]), NO_INPUT), wanted)


def test_a_branch_that_is_not_taken_leaves_the_gradient_finite(read):
    rate = "piecewise(k * ln(x) / (x + 1), x > 0, k)"
    model = read(parameters={"x": -1.0, "k": 2.0}, rates={"x": rate})
    drift = lambda x, k: model.with_params({"k": k}).drift_at(0.0, x[None], NO_INPUT)[0]
    assert jax.grad(drift, (0, 1))(jnp.array(-1.0), 2.0) == (0, 1)


def test_a_growing_compartment_dilutes(read):
    species = {"A": 2.0, "X": {"InitialConcentration": 3.0, "BoundaryCondition": True}}
    reactions = {"r": ("A ->", "k * A * cell")}
    model = read(**DECAY | {"species": species, "reactions": reactions}, rates={"cell": "0.5"})
    t = np.array([1.0, 4.0])
    size = 1 + t / 2
    assert model.outputs == ("A", "X", "cell")
    wanted = np.stack([2 * np.exp(-t / 2) / size, 3 / size, size], axis=1)
    np.testing.assert_allclose(outputs(model, t), wanted, rtol=1e-6)


def test_events_reset_resize_and_set_each_other_off(read):
    model = read(
        species={"A": 1.0},
        parameters={"count": 0.0, "early": 0.0, "never": 0.0, "flag": 0.0},
        rates={"A": "1"},
        events=[
            ("A >= 3", {"A": "1", "count": "count + A"}),
            ("time >= 5", {"cell": "4"}),
            ("time >= 0", {"early": "1"}, False),
            ("time >= 0", {"never": "1"}, True),
            ("cell == 4 && A < 1", {"flag": "time"}),
        ],
    )
    found = dict(zip(model.outputs, outputs(model, [0, 4.5, 5.25]).T, strict=True))
    wanted = {"A": [1, 1.5, 0.75], "count": [0, 6, 6], "cell": [1, 1, 4], "flag": [0, 0, 5]}
    for name, values in (wanted | {"early": [1, 1, 1], "never": [0, 0, 0]}).items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6, err_msg=name)


def test_langevin_noise_counts_both_directions(read):
    model = read(
        compartments={"cell": 2.0},
        species={"A": 3.0, "B": 1.0},
        parameters={"f": 0.5, "b": 0.7},
        reactions={"r": ("2 A <-> B", "cell * (f * A^2 - b * B)")},
        options={"size": 100, "noise": bucy.positive(0.1)},
    )
    factor = model.diffusion_at(0.0, jnp.array([3.0, 1.0]), NO_INPUT)
    events, jump = 100 * 2 * (0.5 * 9 + 0.7), np.array([-2, 1]) / (100 * 2)
    np.testing.assert_allclose(factor @ factor.T, events * np.outer(jump, jump))
    assert pickle.loads(pickle.dumps(model)).params["noise"] == 0.1


def _delay(model):
    event = model.getEvent(0)
    event.createDelay().setMath(formula("1"))


def _package(model):
    document = model.getSBMLDocument()
    document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    document.setPackageRequired("comp", True)


@pytest.mark.parametrize(
    ("parts", "named"),
    [
        ({"reactions": {"r": ("A ->", "delay(A, 1)")}}, "uses delay"),
        ({"events": [("time > 1", {"A": "1"})], "edit": _delay}, "an event with a delay"),
        ({"edit": lambda m: m.createAlgebraicRule().setMath(formula("A - 1"))}, "algebraic rule"),
        ({"edit": lambda m: m.createConstraint().setMath(formula("A > 0"))}, "a constraint"),
        ({"edit": lambda m: m.getReaction(0).setFast(True), "level": (3, 1)}, "fast reaction, r"),
        ({"edit": _package, "level": (3, 1)}, "the package comp"),
        ({"edit": lambda m: m.getReaction(0).unsetKineticLaw()}, "r has no kinetic law"),
        ({"events": [("A == 1", {"A": "2"})]}, "uses equal"),
        ({"reactions": {"r": ("A ->", "q * A")}}, "uses q, which the model does not define"),
        ({"reactions": {"r": ("A ->", "f(A)")}}, "function f, which is not defined"),
        ({"parameters": {"k": None}}, "no value to k"),
        ({"species": {"A": None}}, "no initial value to A"),
        ({"rules": {"k": "2 * r"}}, "defined in terms of itself"),
        ({"rates": {"A": "1"}}, "A rule sets A, which a reaction"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(read, parts, named):
    with pytest.raises(bucy.ModelError, match=named):
        read(**DECAY | parts)


@pytest.mark.parametrize(
    ("damage", "error", "named"),
    [
        (lambda text: text[: len(text) // 2], bucy.ModelError, "damaged"),
        (lambda text: "", bucy.ModelError, "damaged"),
        (lambda text: "<html/>", bucy.ModelError, "not SBML"),
        (lambda text: '<!DOCTYPE s [<!ENTITY a "b">]><sbml/>', bucy.ModelError, "DOCTYPE"),
        (lambda text: text.replace('value="0.5"', 'value="0,5"'), bucy.ModelError, "not valid"),
        (lambda text: text.replace("<times/>", "<tims/>"), bucy.ModelError, "not valid"),
        (
            lambda text: text.replace("<ci> k </ci>", "<ci>k</ci>" * 10**4),
            bucy.LimitError,
            "operands",
        ),
        (lambda text: text.replace("<times/>", "<apply>" * 10**5), bucy.LimitError, "nested"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, error, named):
    path = write_sbml(tmp_path / "m.xml", **DECAY)
    path.write_text(damage(path.read_text()))
    with pytest.raises(error, match=named):
        bucy.read_sbml(path)


def test_sizes_are_limited(tmp_path, read):
    with open(tmp_path / "large.xml", "wb") as sparse:
        sparse.truncate(limits.MAX_SBML_BYTES + 1)
    with pytest.raises(bucy.LimitError, match="the limit is"):
        bucy.read_sbml(tmp_path / "large.xml")
    doubling = {f"f{n + 1}": f"lambda(x, f{n}(f{n}(x)))" for n in range(40)}
    functions = {"f0": "lambda(x, sin(x))"} | doubling
    with pytest.raises(bucy.LimitError, match="expand"):
        read(**DECAY | {"reactions": {"r": ("A ->", "f40(A)")}}, functions=functions)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    monkeypatch.setitem(sys.modules, "petab", None)
    with pytest.raises(ImportError, match=r"python-libsbml.*bucy\[petab\]"):
        bucy.read_sbml(tmp_path / "m.xml")
    with pytest.raises(ImportError, match=r"needs petab.*bucy\[petab\]"):
        bucy.read_petab(tmp_path / "p.yaml")
