import diffrax
import jax
import numpy as np
import pytest
import scipy.stats
from support.decay import T, decay, log_likelihood, maximise, record

import bucy
from bucy.inference.problem import experiments, objective

LENGTHS, DOSES = (25, 7, 12), (2.0, 5.0, 0.5)


def runs():
    return [record(i, T[:n], x0=x0) for i, (n, x0) in enumerate(zip(LENGTHS, DOSES, strict=True))]


def forced(backend):
    model = bucy.Model(
        drift=lambda t, x, u, p: u - p["k"] * x,
        diffusion=0.3,
        noise=lambda t, x, u, p: p["sd"],
        prior=bucy.Gaussian(0.0, 1.0),
        params={"k": 0.7, "sd": 0.4},
        inputs=("feed",),
    )
    return bucy.ExtendedFilter(model, solver=diffrax.Heun(), dt=0.1, backend=backend)


@pytest.mark.parametrize("kind", [bucy.Samples, bucy.Increments])
@pytest.mark.parametrize("backend", ["native", pytest.param("xla", marks=pytest.mark.slow)])
def test_ragged_records_give_the_sums(backend, kind):
    draws, flt = np.random.default_rng(0), forced(backend)
    records = [
        kind(
            np.cumsum(draws.uniform(0.1, 0.5, size)),
            draws.normal(size=size - (kind is bucy.Increments)),
            bucy.Inputs(np.linspace(0, 1, knots), draws.normal(size=knots), "linear"),
        )
        for size, knots in ((3, 4), (5, 2))
    ]
    density = bucy.log_density(flt, records)
    together = jax.jit(jax.value_and_grad(density))(density.start)
    flt = flt.replace(backend="auto")
    one = jax.jit(jax.value_and_grad(lambda p, data: flt.with_params(p).log_likelihood(data)))
    apart = [jax.tree.leaves(one(density.start, data)) for data in records]
    np.testing.assert_allclose(jax.tree.leaves(together), np.sum(apart, axis=0), rtol=1e-11)


def test_known_values_and_one_trace_for_all_experiments(monkeypatch):
    traces, over = [], objective.Objective.over
    counted = lambda *given: traces.append(1) or over(*given)
    monkeypatch.setattr(objective.Objective, "over", counted)
    data = [bucy.Experiment(run, {"x0": x0}) for run, x0 in zip(runs(), DOSES, strict=True)]
    result = bucy.fit(decay(), data)
    total = lambda k, sd: sum(log_likelihood(e.data, k, float(e.params["x0"]), sd) for e in data)
    assert len(traces) == 1 and result.observations == sum(LENGTHS)
    assert list(result.params) == ["k", "sd"]
    np.testing.assert_allclose(result.estimates, maximise(total, [1, 0.05]), rtol=1e-6)
    assert [flt.model.params["x0"] for flt in result.filters] == list(DOSES)


def test_a_value_for_each_experiment():
    data = [bucy.Experiment(run, name=name) for run, name in zip(runs(), "ABC", strict=True)]
    data[1] = bucy.Experiment(data[1].data, {"x0": 4.0}, name="B")
    result = bucy.fit(decay(), data, per_experiment=["x0"])

    def total(k, *rest):
        return sum(
            log_likelihood(run, k, x0, rest[-1]) for run, x0 in zip(runs(), rest, strict=False)
        )

    assert result.labels == ["k", "x0[A]", "x0[B]", "x0[C]", "sd"]
    np.testing.assert_allclose(result.estimates, maximise(total, [1.2, *DOSES, 0.05]), rtol=1e-5)
    assert result.params["x0"].shape == result.stderr["x0"].shape == (3,)
    assert [flt.model.params["x0"] for flt in result.filters] == list(result.params["x0"])


def test_a_value_that_only_some_experiments_know_is_fitted_to_the_rest():
    first, second, _ = runs()
    result = bucy.fit(decay(), [first, bucy.Experiment(second, {"x0": 5.0}), record(7)])
    parts = lambda x0: ((first, x0), (second, 5.0), (record(7), x0))
    total = lambda k, x0, sd: sum(log_likelihood(run, k, own, sd) for run, own in parts(x0))
    np.testing.assert_allclose(result.estimates, maximise(total, [1.2, 2, 0.05]), rtol=1e-6)


def test_records_share_a_stack_unless_their_kinds_or_lengths_are_far_apart():
    short, long = record(), bucy.Samples(np.arange(50_000), np.zeros(50_000))
    other = bucy.Increments(T, T[1:])
    stacked = lambda records: [
        stack.index.tolist()
        for stack in experiments.stack_experiments(records, [{}] * len(records))
    ]
    assert stacked([short, other, long]) == [[0, 2], [1]]
    assert stacked([long, *[short] * 5]) == [[0], [1, 2, 3, 4, 5]]


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (bucy.Experiment(record(), {"dose": 1.0}, "B"), {}, "Experiment B: .*'dose'.*k, x0, sd"),
        (bucy.Experiment(record(), {"k": -1.0}), {}, "Experiment 1: .*must be positive"),
        (bucy.Experiment(record(), {"k": bucy.positive(1.0)}), {}, "per_experiment"),
        (bucy.Samples(T - 1, T), {}, "Experiment 1: .*before the prior"),
        (bucy.Samples(T, np.ones((25, 2))), {}, r"Experiment 1: .*\(25, 2\).*\(25, 1\)"),
        (bucy.Experiment(record(), {"x0": 1.0}), {"free": ["x0"]}, "every experiment gives"),
    ],
)
def test_a_mistake_names_its_experiment(second, options, message):
    with pytest.raises(bucy.BucyError, match=message):
        bucy.fit(decay(), [bucy.Experiment(record(), {"x0": 2.0}), second], **options)


@pytest.mark.slow
def test_starts_priors_and_own_values_together_survive_saving(tmp_path):
    priors = {"x0": bucy.Normal(2.0, 0.05)}
    result = bucy.fit(decay(), runs(), per_experiment="x0", priors=priors, starts=3)

    def total(k, *rest):
        fits = (log_likelihood(run, k, x0, rest[3]) for run, x0 in zip(runs(), rest, strict=False))
        return sum(fits) + scipy.stats.norm.logpdf(rest[:3], 2.0, 0.05).sum()

    assert result.log_likelihood + result.log_prior == pytest.approx(total(*result.estimates))
    np.testing.assert_allclose(result.estimates, maximise(total, result.estimates), rtol=1e-5)
    result.save(tmp_path / "fit.json")
    loaded = bucy.load_fit(tmp_path / "fit.json", decay())
    np.testing.assert_array_equal(loaded.params["x0"], result.params["x0"])
    assert loaded.filter.model.params["k"] == result.params["k"]
