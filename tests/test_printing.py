"""Objects print their names, values and sizes, whatever their leaves hold."""

import html.parser
import re

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bucy

PARAMS = {"k": bucy.positive(0.75), "f": bucy.bounded(0.25, 0, 2), "v": bucy.fixed([1.5, 2.5])}


def model(state="monomer", **params):
    return bucy.Model(
        lambda t, x, u, p: -x,
        diffusion=0.125,
        sensor=lambda t, x, u, p: x[:1],
        noise=0.5,
        prior=bucy.Gaussian([3.0, 4.0], 1.0),
        params=params or PARAMS,
        states=(state, "dimer"),
    )


DATA = bucy.Samples([1.0, 2.0, 4.5], [0.5, np.nan, 7.25], bucy.Inputs([0.0], [1.0]))


@pytest.fixture(scope="module")
def everything():
    flt = bucy.KalmanFilter(model(), solver=diffrax.Euler(), dt=0.25)
    network = eqx.nn.MLP(2, 2, 8, 1, key=jax.random.key(0))
    return [
        flt.model,
        flt,
        DATA,
        flt(DATA),
        model(net=network),
        bucy.ParticleFilter(flt.model, key=jax.random.key(0)),
        bucy.MarkovChain(
            ["on", "off"], [0.0, 1.0], 0.1, rates={("on", "off"): 1, ("off", "on"): 2}
        ),
        bucy.catalog.telegraph(),
        bucy.Increments([0.0, 1.0], [0.5], doses=bucy.Doses([0.5], [[1.0, 0.0]])),
        bucy.Experiment(DATA, {"k": 2.0}, "hot"),
        DATA.inputs,
        bucy.Schedule([0.0], ["on"]),
        bucy.Online(flt),
        bucy.log_density(flt, DATA, {"k": bucy.LogNormal(0, 1)}),
        bucy.partition(flt)[1],
        bucy.Normal(0, 1),
        flt.model.prior,
        *PARAMS.values(),
    ]


def has_row(text, *cells):
    return re.search(r"(?m)^\s*" + r"\s+".join(map(re.escape, cells)) + "$", text)


def test_names_values_and_sizes_are_shown(everything):
    shown, flt, data, estimate = map(repr, everything[:4])
    assert shown.startswith("Model with 2 states, 1 output and 3 parameters")
    for text in (shown, flt):
        assert has_row(text, "states", "monomer, dimer") and has_row(text, "diffusion", "0.125")
        assert has_row(text, "k", "0.75", "positive") and has_row(text, "v", "[1.5, 2.5]", "fixed")
        assert has_row(text, "f", "0.25", "between 0 and 2")
    assert flt.startswith("KalmanFilter") and has_row(flt, "settings", "solver=Euler, dt=0.25")
    assert data.startswith("Samples of 1 channel at 3 times") and has_row(data, "t", "1 to 4.5")
    assert has_row(data, "y[0]", "2", "1", "0.5", "7.25")
    run = everything[3]
    numbers = (f"{float(each):.6g}" for each in (run.mean[0, 1], run.mean[-1, 1], run.std[-1, 1]))
    assert has_row(estimate, "dimer", *numbers) and f"{run.log_likelihood:.6g}" in estimate
    assert "MLP of 42 numbers" in repr(everything[4])


def test_nothing_shows_its_storage(everything):
    for each in everything:
        for text in (repr(each), str(each), each._repr_html_(), eqx.tree_pformat([each])):
            assert not re.search(r"Boxed|[fi](32|64)\[|Array\(|0x[0-9a-f]{6}", text), text
        assert len(repr(each).splitlines()) < 20
        assert max(map(len, repr(each).splitlines())) <= 100


def test_any_leaves_can_be_printed(everything):
    for each in everything:
        texts = []
        jax.eval_shape(lambda tree, texts=texts: texts.append(repr(tree)), each)
        for change in (lambda a: None, lambda a: 0, lambda a: jnp.stack([a, a]), jnp.shape):
            texts.append(repr(jax.tree.map(change, each)))
        texts.append(repr(jax.eval_shape(lambda tree: tree, each)))
        assert all(text and "Boxed" not in text for text in texts)
    assert "in a batch of 2" in repr(jax.tree.map(lambda a: jnp.stack([a, a]), DATA))


def test_a_failed_run_says_so():
    flt = bucy.KalmanFilter(model(), solver=diffrax.Euler(), dt=0.25, max_steps=2, throw=False)
    assert re.search(r"MAX_STEPS.*between t = 1 and 2", repr(flt(DATA)), re.DOTALL)


def test_a_large_model_is_cut_short():
    text = repr(model(**{f"k{i}": 1.0 for i in range(300)}))
    assert "300 parameters" in text and "and 281 more" in text and len(text.splitlines()) < 35


def test_names_stay_text():
    name = "<script>alert(1)</script>\x1b[2J\n$a$ & b"
    named, tags, texts = model(name, **{name: 1.0}), set(), []
    parser = html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    for each in (named, bucy.KalmanFilter(named), bucy.Experiment(DATA, {name: 1.0}, name)):
        parser.feed(each._repr_html_())
        assert "\x1b" not in repr(each) + each._repr_html_()
    assert tags <= {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
    assert r"<script>alert(1)</script>\x1b[2J\n$a$ & b" in texts
