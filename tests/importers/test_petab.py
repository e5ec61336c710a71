"""PEtab problems on A <-> B, whose solution is known, against SciPy's densities."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from support.exchange import write_petab
from support.files import ROOT

import bucy

EXCHANGE = {
    "species": {"A": 1.0, "B": 0.0},
    "parameters": {"f": 0.8, "b": 0.6, "a0": 1.0},
    "initial": {"A": "a0"},
    "reactions": {"r": ("A <-> B", "cell * (f * A - b * B)")},
}
PARAMETERS = """parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate
    b     | log10 | 1e-3 | 1e3 | 0.6 | 1
    fast  | log10 | 1e-3 | 1e3 | 2.5 | 1
    scale | lin   | 0    | 10  | 3   | 1
    sigma | log   | 1e-3 | 10  | 0.2 | 1"""
NOMINAL = {"b": 0.6, "fast": 2.5, "scale": 3.0, "sigma": 0.2}


def exchange(a, b, forward, back, t):
    rest = (a + b) * back / (forward + back)
    now = rest + (a - rest) * np.exp(-(forward + back) * t)
    return now, a + b - now


def check(problem, reference, nominal=NOMINAL):
    """`reference` gives each measurement's simulated value and log density."""
    total = lambda p: sum(density for _, density in reference(**p))
    value, gradient = jax.value_and_grad(problem.log_likelihood)(nominal)
    assert value == pytest.approx(total(nominal), abs=1e-4)
    for name, at in nominal.items():
        slope = (total(nominal | {name: at + 1e-6}) - total(nominal | {name: at - 1e-6})) / 2e-6
        assert gradient[name] == pytest.approx(slope, rel=1e-4, abs=1e-5), name
    wanted = [simulated for simulated, _ in reference(**nominal)]
    np.testing.assert_allclose(problem.simulate()["simulation"], wanted, rtol=1e-5, atol=1e-9)


def normal(y, mean, sd):
    return mean, stats.norm.logpdf(y, mean, sd)


@pytest.mark.slow
def test_conditions_overrides_replicates_and_distributions(tmp_path):
    path = write_petab(
        tmp_path,
        1,
        EXCHANGE,
        parameter=PARAMETERS,
        condition="""conditionId | f | a0 | B
            slow | 0.3 | 2 | NaN
            quick | fast | | scale""",
        observable="""observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution
            gel | observableParameter1_gel * A | noiseParameter1_gel + sigma * gel | |
            known | B | noiseParameter1_known | log10 | normal
            ratio | scale * log(B) / B | sigma | lin | laplace
            rough | A | sigma | log | laplace""",
        measurement="""observableId|simulationConditionId|time|measurement|observableParameters|noiseParameters
            gel | slow | 2 | 4.0 | scale | 0.1
            gel | slow | 0 | 6.5 | scale | 0.3
            gel | slow | 2 | 3.1 | scale | 0.2
            gel | slow | 2 | 0.9 | 0.5 | 0.1
            gel | quick | 1 | 1.2 | 2 | sigma
            known | quick | 1 | 3.0 | | 0.05
            known | quick | 1 | 3.5 | | 0.07
            ratio | slow | 2 | -3 | |
            rough | quick | 3 | 0.7 | |""",
    )

    def reference(b, fast, scale, sigma):
        slow = lambda t: exchange(2, 0, 0.3, b, t)
        quick = lambda t: exchange(1, scale, fast, b, t)
        gel = lambda y, mean, floor: normal(y, mean, floor + sigma * mean)
        level, ratio, a = quick(1)[1], scale * np.log(slow(2)[1]) / slow(2)[1], quick(3)[0]
        known = lambda y, sd: (level, stats.lognorm.logpdf(y, sd * np.log(10), scale=level))
        return [
            gel(4.0, scale * slow(2)[0], 0.1),
            gel(6.5, scale * 2, 0.3),
            gel(3.1, scale * slow(2)[0], 0.2),
            gel(0.9, 0.5 * slow(2)[0], 0.1),
            gel(1.2, 2 * quick(1)[0], sigma),
            known(3.0, 0.05),
            known(3.5, 0.07),
            (ratio, stats.laplace.logpdf(-3, ratio, sigma)),
            (a, stats.loglaplace.logpdf(0.7, 1 / sigma, scale=a)),
        ]

    check(bucy.read_petab(path), reference)


STEADY = {
    "parameter": PARAMETERS,
    "condition": """conditionId | f | B
        rest | fast | scale
        go | | 1
        plain | 0.1 |""",
    "observable": "observableId | observableFormula | noiseFormula\na | A | sigma",
    "measurement": """
        observableId | preequilibrationConditionId | simulationConditionId | time | measurement
        a | rest | go | 0.5 | 0.9
        a | rest | go | inf | 0.6
        a | | plain | 1 | 0.8
        a | | plain | inf | 0.7""",
}


@pytest.mark.slow
def test_pre_equilibration_and_readings_at_the_steady_state(tmp_path):
    def reference(b, fast, scale, sigma):
        rested = exchange(1, scale, fast, b, np.inf)[0]
        levels = [exchange(rested, 1, 0.8, b, t)[0] for t in (0.5, np.inf)]
        levels += [exchange(1, 0, 0.1, b, t)[0] for t in (1, np.inf)]
        return [normal(y, x, sigma) for y, x in zip((0.9, 0.6, 0.8, 0.7), levels, strict=True)]

    check(bucy.read_petab(write_petab(tmp_path, 1, EXCHANGE, **STEADY)), reference)


@pytest.mark.slow
def test_periods_of_format_2(tmp_path):
    local = {"r": ("A <-> B", "cell * (f * A - back * B)", {"back": 99.0})}
    path = write_petab(
        tmp_path,
        2,
        EXCHANGE | {"reactions": local, "parameters": {"f": 0.8, "a0": 1.0}},
        parameter=PARAMETERS,
        mapping="petabEntityId | modelEntityId\nb | r.back",
        condition="""conditionId | targetId | targetValue
            shot | A | A + scale * time
            heat | f | fast
            grow | cell | 2""",
        experiment="""experimentId | time | conditionId
            e | 2 | shot
            e | 2 | heat
            e | 1 |
            e | 3 | grow""",
        observable="""observableId | observableFormula | noiseFormula | observablePlaceholders
            a | gain * A * cell | sigma | gain""",
        measurement="""observableId | experimentId | time | measurement | observableParameters
            a | e | 2 | 6.5 | 1
            a | e | 3 | 3.0 | 1
            a | e | inf | 2.5 | 1
            a | | 2 | 1.5 | scale""",
    )

    def reference(b, fast, scale, sigma):
        a, other = exchange(1, 0, 0.8, b, 1)
        levels = [a + 2 * scale]
        levels += [2 * exchange(levels[0], other, fast, b, t)[0] for t in (1, np.inf)]
        levels += [scale * exchange(1, 0, 0.8, b, 2)[0]]
        return [normal(y, x, sigma) for y, x in zip((6.5, 3, 2.5, 1.5), levels, strict=True)]

    check(bucy.read_petab(path), reference)


@pytest.mark.slow
def test_state_noise_starts_from_its_stationary_law(tmp_path):
    model = {"species": {"A": 0.0}, "parameters": {"f": 1.0, "b": 1.0}, "rates": {"A": "f - b * A"}}
    tables = STEADY | {"condition": "conditionId | f\nrest | fast\ngo | 0"}
    tables["measurement"] = STEADY["measurement"].splitlines()[1] + "\na|rest|go|0|4\na|rest|go|1|2"
    problem = bucy.read_petab(write_petab(tmp_path, 1, model, **tables))
    noisy = problem.with_diffusion(bucy.positive(0.5))
    assert noisy.free == (*problem.free, "diffusion")
    decay = np.exp(-0.6)
    cov = 0.7**2 / 1.2 * np.array([[1, decay], [decay, 1]]) + 0.2**2 * np.eye(2)
    wanted = stats.multivariate_normal.logpdf([4, 2], 2.5 / 0.6 * np.array([1, decay]), cov)
    assert noisy.log_likelihood({"diffusion": 0.7}) == pytest.approx(wanted, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["f", "f * time - A"])
def test_a_steady_state_that_does_not_exist_is_named(tmp_path, rate):
    model = EXCHANGE | {"reactions": {}, "rates": {"A": rate}}
    problem = bucy.read_petab(write_petab(tmp_path, 1, model, **STEADY))
    with pytest.raises(bucy.FilterError, match="steady state that it needs is not reached"):
        problem.log_likelihood()
    assert problem.log_likelihood(throw=False) == -np.inf


SIMPLE = {
    "observable": STEADY["observable"],
    "measurement": "observableId | simulationConditionId | time | measurement\na | c | 1 | 0.5",
    "condition": "conditionId\nc",
}


def test_priors_and_starts_of_format_1(tmp_path):
    header = PARAMETERS.splitlines()[0] + "| objectivePriorType | objectivePriorParameters"
    table = f"""{header} | initializationPriorType | initializationPriorParameters
        b | log10 | 1e-3 | 1e3 | 0.6 | 1 | parameterScaleNormal | -1;0.5 | |
        f | log10 | 1e-3 | 1e3 | 1e3 | 1 | logNormal | 1;2 | parameterScaleNormal | 1;0.2
        a0 | lin | 0 | 10 | 3 | 1 | laplace | 2;3 | normal | 9;1
        sigma | lin | | | 0.2 | 0 | | | |"""
    problem = bucy.read_petab(write_petab(tmp_path, 1, EXCHANGE, parameter=table, **SIMPLE))
    wanted = stats.norm.logpdf(np.log10(0.6), -1, 0.5) + stats.lognorm.logpdf(1e3, 2, scale=np.e)
    assert problem.log_prior() == pytest.approx(wanted + stats.laplace.logpdf(3, 2, 3))
    starts = problem.draw_starts(2000)
    b, f, a0 = (np.array([start[name] for start in starts]) for name in problem.free)
    assert stats.kstest(np.log10(b), stats.uniform(-3, 6).cdf).pvalue > 0.01
    assert stats.kstest(np.log10(f), stats.norm(1, 0.2).cdf).pvalue > 0.01
    assert a0.max() < 10 and np.mean(a0 > 9.999) == pytest.approx(stats.norm.sf(1), abs=0.03)


def test_priors_of_format_2_are_truncated(tmp_path):
    table = """
        parameterId|lowerBound|upperBound|nominalValue|estimate|priorDistribution|priorParameters
        b | 0.5 | 4 | 0.6 | true | normal | 1;2
        f | 0 | inf | 2 | true | rayleigh | 3
        a0 | 0 | 10 | 3 | true | log-uniform | 2;5
        sigma | 0 | 4 | 0.2 | true | |"""
    tables = {"observable": SIMPLE["observable"], "parameter": table}
    tables["measurement"] = "observableId | time | measurement\na | 1 | 0.5"
    problem = bucy.read_petab(write_petab(tmp_path, 2, EXCHANGE, **tables))
    laws = {"b": stats.truncnorm(-0.25, 1.5, 1, 2), "f": stats.rayleigh(0, 3)}
    laws |= {"a0": stats.loguniform(2, 5), "sigma": stats.uniform(0, 4)}
    wanted = sum(law.logpdf(problem.nominal[name]) for name, law in laws.items())
    assert problem.log_prior() == pytest.approx(wanted)
    starts = problem.draw_starts(1000, jax.random.key(1))
    for name, law in laws.items():
        assert stats.kstest([start[name] for start in starts], law.cdf).pvalue > 0.001


@pytest.mark.slow
def test_the_example_is_fitted_as_scipy_fits_it():
    import pandas as pd
    from scipy.integrate import odeint

    table = pd.read_csv(ROOT / "examples/enzyme/measurement.tsv", sep="\t")

    def cost(logs):
        kcat, km, kd, extinction, sd = np.exp(logs)
        total, rate = 0, lambda s, t: -kcat * np.exp(-kd * t) * s / (km + s)
        for (name, observable), rows in table.groupby(["experimentId", "observableId"]):
            first, y = {"low": 0.5, "middle": 2, "high": 8}[name], rows["measurement"]
            s = odeint(rate, first, [0, *rows["time"]], rtol=1e-11, atol=1e-13)[1:, 0]
            if observable == "substrate":
                total -= stats.lognorm.logpdf(y, 0.1, scale=s).sum()
            else:
                total -= stats.norm.logpdf(y, extinction * (first - s), sd).sum()
        return total

    best = optimize.minimize(cost, np.log([0.3, 1.5, 0.03, 0.21, 0.01]), jac="3-point")
    problem = bucy.read_petab(ROOT / "examples/enzyme/problem.yaml")
    result = problem.fit(starts=8)
    assert result.converged and result.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(result.estimates, np.exp(best.x), rtol=1e-3)
    assert problem.log_likelihood(result.params) == pytest.approx(result.log_likelihood, abs=1e-4)
    assert len(bucy.plot_fit(result, problem.experiments).axes) == 2
    ends = np.sort(result.optima[np.isfinite(result.optima)])[::-1]
    drawn = bucy.plot_waterfall(result).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, ends[0] - ends)
